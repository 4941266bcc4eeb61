/* The matrix of a Radau step's equations, W (x) I - dt diag(f_x at each stage), and its factors.
 *
 * With the unknowns ordered by state and then by stage, it has a 3 by 3 block for each nonzero of
 * f_x. It is factored as L U in blocks, within the envelope that plant.h gives, so a banded plant
 * stays cheap. There is no pivoting, whose choices would depend on the units: W keeps the diagonal
 * blocks regular unless the step is too long for some growing mode, and that is reported.
 */
#ifndef OPTIHOLD_STAGE_MATRIX_H
#define OPTIHOLD_STAGE_MATRIX_H

#include "masks.h"
#include "period.h"
#include "plant.h"

/* A diagonal block with a smaller determinant would cost too many digits. W's is 60. */
#define LEAST_DETERMINANT 1e-5

typedef struct {
    lane at[3][3];
} block;

/* Row i of L, and column i of U, begin at envelope_first[i] and lie from envelope_start[i] on. */
typedef struct {
    block lower[ENVELOPE], upper[ENVELOPE], inverse_diagonal[NX];
} factors;

#define IN_ENVELOPE(i, k) (envelope_start[i] + (k) - envelope_first[i])
#define ENTRIES(a, b) EACH(a) EACH(b)

/* A few states have their loops unrolled, which turns the envelope's tables into constants. More
 * would take too long to compile. */
#if NX <= 4
#define FEW UNROLL(4)
#define FEW_ENTRIES UNROLL(24)
#else
#define FEW
#define FEW_ENTRIES
#endif

INLINE void subtract_product(block *sum, const block *left, const block *right)
{
    EACH(k) ENTRIES(a, b) sum->at[a][b] -= left->at[a][k] * right->at[k][b];
}

/* sum -= the products of `count` pairs of blocks. */
OUTLINE void subtract_products(block *sum, int count, const block *left, const block *right)
{
    block total;
    ENTRIES(a, b) total.at[a][b] = sum->at[a][b];
    for (int k = 0; k < count; k++) subtract_product(&total, left + k, right + k);
    ENTRIES(a, b) sum->at[a][b] = total.at[a][b];
}

/* `to` may be one of the factors. */
OUTLINE void multiply_blocks(const block *left, const block *right, block *to)
{
    block product;
    ENTRIES(a, b) product.at[a][b] = left->at[a][0] * right->at[0][b]
                                     + left->at[a][1] * right->at[1][b]
                                     + left->at[a][2] * right->at[2][b];
    ENTRIES(a, b) to->at[a][b] = product.at[a][b];
}

/* In place, by cofactors. Returns the determinant. */
INLINE lane invert_block(block *it)
{
    block cofactor;
    ENTRIES(a, b) {
        const int a1 = (a + 1) % 3, a2 = (a + 2) % 3, b1 = (b + 1) % 3, b2 = (b + 2) % 3;
        cofactor.at[a][b] = it->at[a1][b1] * it->at[a2][b2] - it->at[a1][b2] * it->at[a2][b1];
    }
    lane determinant = splat(0);
    EACH(b) determinant += it->at[0][b] * cofactor.at[0][b];
    const lane reciprocal = 1.0 / determinant;
    ENTRIES(a, b) it->at[a][b] = reciprocal * cofactor.at[b][a];
    return determinant;
}

/* J has the nonzeros of f_z at each stage. Returns the lanes whose determinant is positive, as it
 * is for every step from zero up to the first that is singular. */
OUTLINE lane factor_stage_matrix(const lane (*J)[JACOBIAN_ENTRIES], lane dt, factors *to)
{
    block *blocks = (block *)to;
    lane regular = all_lanes(), orientation = splat(1);
    FEW_ENTRIES for (int e = 0; e < 2 * ENVELOPE; e++) ENTRIES(s, r) blocks[e].at[s][r] = splat(0);
    FEW for (int i = 0; i < NX; i++)
        ENTRIES(s, r) to->inverse_diagonal[i].at[s][r] = splat(TABLEAU_INVERSE[s][r]);
    FEW_ENTRIES for (int e = 0; e < JACOBIAN_ENTRIES; e++)
        if (jacobian_block[e] >= 0) EACH(s) blocks[jacobian_block[e]].at[s][s] -= dt * J[s][e];
    FEW for (int i = 0; i < NX; i++) {
        const int first = envelope_first[i];
        block *row = to->lower + envelope_start[i], *column = to->upper + envelope_start[i];
        FEW for (int j = first; j < i; j++) {
            const int k = first > envelope_first[j] ? first : envelope_first[j];
            const int earlier = IN_ENVELOPE(j, k);
            if (k < j) {
                subtract_products(column + j - first, j - k, to->lower + earlier,
                                  column + k - first);
                subtract_products(row + j - first, j - k, row + k - first, to->upper + earlier);
            }
            multiply_blocks(row + j - first, to->inverse_diagonal + j, row + j - first);
        }
        if (first < i) subtract_products(to->inverse_diagonal + i, i - first, row, column);
        const lane determinant = invert_block(to->inverse_diagonal + i);
        regular = lane_both(regular, lane_less(splat(LEAST_DETERMINANT), lane_abs(determinant)));
        orientation *= lane_sign(determinant);
    }
    return lane_both(regular, lane_less(splat(0), orientation));
}

/* Solve in place. y is in the envelope's order of the states. */
OUTLINE void solve_stages(const factors *of, lane (*restrict y)[3])
{
    FEW for (int i = 1; i < NX; i++) {
        lane sum[3];
        EACH(a) sum[a] = y[i][a];
        FEW for (int k = envelope_first[i]; k < i; k++)
            ENTRIES(b, a) sum[a] -= of->lower[IN_ENVELOPE(i, k)].at[a][b] * y[k][b];
        EACH(a) y[i][a] = sum[a];
    }
    FEW for (int i = NX - 1; i >= 0; i--) {
        lane x[3];
        EACH(a) x[a] = splat(0);
        ENTRIES(b, a) x[a] += of->inverse_diagonal[i].at[a][b] * y[i][b];
        EACH(a) y[i][a] = x[a];
        FEW for (int k = envelope_first[i]; k < i; k++)
            ENTRIES(a, b) y[k][a] -= of->upper[IN_ENVELOPE(i, k)].at[a][b] * x[b];
    }
}

/* The same with the transposed matrix. */
OUTLINE void solve_transposed_stages(const factors *of, lane (*restrict y)[3])
{
    FEW for (int i = 0; i < NX; i++) {
        lane sum[3];
        EACH(a) sum[a] = y[i][a], y[i][a] = splat(0);
        FEW for (int k = envelope_first[i]; k < i; k++)
            ENTRIES(b, a) sum[a] -= of->upper[IN_ENVELOPE(i, k)].at[b][a] * y[k][b];
        ENTRIES(a, b) y[i][a] += of->inverse_diagonal[i].at[b][a] * sum[b];
    }
    FEW for (int i = NX - 1; i > 0; i--)
        FEW for (int k = envelope_first[i]; k < i; k++)
            ENTRIES(a, b) y[k][a] -= of->lower[IN_ENVELOPE(i, k)].at[b][a] * y[i][b];
}

/* Solve in place for all the columns of a sensitivity, three to a block. */
OUTLINE void solve_stage_columns(const factors *of, block (*y)[NX], block *row)
{
    FEW for (int i = 1; i < NX; i++) {
        const int first = envelope_first[i];
        for (int b = 0; first < i && b < WIDTH / 3; b++)
            subtract_products(y[b] + i, i - first, of->lower + envelope_start[i], y[b] + first);
    }
    FEW for (int i = NX - 1; i >= 0; i--) {
        int count = 0; /* U is kept by columns, so its row is gathered first. */
        FEW for (int j = i + 1; j < NX; j++) {
            if (envelope_first[j] > i) continue;
            while (count < j - i - 1) memset(row + count++, 0, sizeof *row);
            row[count++] = of->upper[IN_ENVELOPE(j, i)];
        }
        for (int b = 0; b < WIDTH / 3; b++) {
            if (count) subtract_products(y[b] + i, count, row, y[b] + i + 1);
            multiply_blocks(of->inverse_diagonal + i, y[b] + i, y[b] + i);
        }
    }
}

#endif
