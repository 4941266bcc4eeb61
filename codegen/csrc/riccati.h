/* The Newton step on all nodes in O(N): a Riccati sweep backward, then a linear pass forward. */
#ifndef OPTIHOLD_RICCATI_H
#define OPTIHOLD_RICCATI_H

#include "solver_state.h"

/* The step's model of the Hessian: Gauss-Newton + blend * curvature + damping * metric. */
typedef struct {
    double blend, damping;
} model;

static const model EXACT = {1, 0}, GAUSS_NEWTON = {0, 0};

#define VECTORS (NZ_PADDED / LANES)
/* Products go by tiles of registers. A last tile that does not fit overlaps the one before. */
#define TILE_ROWS(rows) ((rows) <= 5 ? (rows) : (rows) % 4 && (rows) % 3 == 0 ? 3 : 4)
#define TILE_VECTORS (VECTORS == 1 ? 1 : VECTORS == 3 ? 3 : 2)
#define FITTED(first, size, total) ((first) + (size) <= (total) ? (first) : (total) - (size))
#define EACH_VECTOR(v, end) UNROLL(4) for (int v = 0; v < (end); v++)
#if NZ <= 8
#define UNROLL_IF_SMALL UNROLL(8)
#else
#define UNROLL_IF_SMALL UNROLL(1)
#endif

typedef union {
    lane vector[VECTORS];
    double entry[NZ_PADDED];
} padded_row;

/* sum[i][v] += Σ_k left[i * across + k * along] * right[k * NZ_PADDED + v * LANES ...] */
INLINE void add_tile(int rows, const double *left, int across, int along, const double *right,
                     lane sum[5][TILE_VECTORS])
{
    UNROLL_IF_SMALL for (int k = 0; k < NX; k++) {
        UNROLL(5) for (int i = 0; i < rows; i++) {
            const double factor = left[i * across + k * along];
            EACH_VECTOR(v, TILE_VECTORS)
                sum[i][v] += factor * lane_load(right + k * NZ_PADDED + v * LANES);
        }
    }
}

/* PF = P F, and the lower triangle of Q = cost + blend * curvature + F' P F. */
INLINE void propagate(const policy *after, const expansion *at, const hessian *cost, double blend,
                      const hessian *curvature, padded_row *restrict PF, padded_row *restrict Q)
{
    lane sum[5][TILE_VECTORS];
#define EACH_IN_TILE(rows) UNROLL(5) for (int i = 0; i < (rows); i++) EACH_VECTOR(v, TILE_VECTORS)
    UNROLL_IF_SMALL for (int row = 0; row < NX; row += TILE_ROWS(NX)) {
        for (int vector = 0; vector < VECTORS; vector += TILE_VECTORS) {
            const int a = FITTED(row, TILE_ROWS(NX), NX), b = FITTED(vector, TILE_VECTORS, VECTORS);
            EACH_IN_TILE(TILE_ROWS(NX)) sum[i][v] = splat(0);
            add_tile(TILE_ROWS(NX), after->P[a], NX_PADDED, 1, &at->jacobian[0][b * LANES], sum);
            EACH_IN_TILE(TILE_ROWS(NX)) PF[a + i].vector[b + v] = sum[i][v];
        }
    }
    UNROLL_IF_SMALL for (int row = 0; row < NZ; row += TILE_ROWS(NZ)) {
        const int a = FITTED(row, TILE_ROWS(NZ), NZ);
        for (int vector = 0; vector * LANES < a + TILE_ROWS(NZ); vector += TILE_VECTORS) {
            const int b = FITTED(vector, TILE_VECTORS, VECTORS);
            EACH_IN_TILE(TILE_ROWS(NZ)) {
                const int column = (b + v) * LANES;
                sum[i][v] = lane_load(&cost->row[a + i][column])
                            + blend * lane_load(&curvature->row[a + i][column]);
            }
            const double *right = (const double *)PF + b * LANES;
            add_tile(TILE_ROWS(NZ), &at->jacobian[0][a], 1, NZ_PADDED, right, sum);
            EACH_IN_TILE(TILE_ROWS(NZ)) Q[a + i].vector[b + v] = sum[i][v];
        }
    }
#undef EACH_IN_TILE
}

/* The change that takes input j of node k to the bound on its side. */
INLINE double change_to_bound(const oh_solver *s, int k, int j)
{
    const double *bound = s->bounds[k][j].side < 0 ? s->regulator.lower : s->regulator.upper;
    return bound[j] - s->now.z[k][NX + j];
}

/* Saturate the inputs of node k as the minimum of (Q, g) at dx = 0 would, by coordinate descent. */
OUTLINE void choose_sides(oh_solver *s, int k, double damping, const padded_row *Q,
                          const padded_row *g)
{
    double change[NU] = {0};
    for (int round = 0; round < (NU == 1 ? 1 : 8); round++) {
        for (int j = 0; j < NU; j++) {
            const double u = s->now.z[k][NX + j];
            const double pivot = Q[NX + j].entry[NX + j] + damping * s->metric[NX + j];
            double slope = g->entry[NX + j];
            for (int l = 0; l < j; l++) slope += change[l] * Q[NX + j].entry[NX + l];
            for (int l = j + 1; l < NU; l++) slope += change[l] * Q[NX + l].entry[NX + j];
            const double wanted = pivot > 0 ? u - slope / pivot : u;
            change[j] = within_bounds(s, j, wanted) - u;
            s->bounds[k][j] = (bound_state){side_of(s, j, wanted)};
        }
    }
}

/* Eliminate the inputs of node k from the quadratic (Q, g), last first, leaving P and s.
 * Returns 0 at a free input whose pivot is not positive. */
INLINE int eliminate_inputs(oh_solver *s, int k, double damping, padded_row *restrict Q,
                            padded_row *restrict g, policy *restrict out)
{
    UNROLL(4) for (int j = NU - 1; j >= 0; j--) {
        const int own = NX + j, vectors = (own - 1) / LANES + 1;
        const bound_state *bound = s->bounded ? &s->bounds[k][j] : NULL;
        double pivot = Q[own].entry[own] + damping * s->metric[own], slope = g->entry[own];
        if (bound) pivot += bound->barrier_curvature, slope += bound->barrier_slope;
        const double inverse = 1 / pivot;
        EACH_VECTOR(v, own / LANES + 1) lane_store(&out->row[j][v * LANES], Q[own].vector[v]);
        out->slope[j] = slope;
        out->inverse_pivot[j] = inverse;

        const int fixed = bound && bound->side;
        const double change = fixed ? change_to_bound(s, k, j) : -slope * inverse;
        EACH_VECTOR(v, vectors) g->vector[v] += change * Q[own].vector[v];
        if (fixed) continue;
        if (!(pivot > 0 && pivot < INFINITY)) {
            s->indefinite_node = k, s->indefinite_input = j, s->indefinite_pivot = pivot;
            return 0;
        }
        lane scaled[VECTORS];
        EACH_VECTOR(v, vectors) scaled[v] = inverse * Q[own].vector[v];
#if NZ <= 16
        UNROLL(16)
#endif
        for (int i = 0; i < own; i++)
            EACH_VECTOR(v, i / LANES + 1) Q[i].vector[v] -= out->row[j][i] * scaled[v];
    }
    /* Only one triangle is trusted: rounding in the other would grow along an unstable plant. */
    EACH_STATE(i) {
        UNROLL(16) for (int j = 0; j < i; j++) out->P[i][j] = out->P[j][i] = Q[i].entry[j];
        out->P[i][i] = Q[i].entry[i] + damping * s->metric[i];
        out->s[i] = g->entry[i];
    }
    return 1;
}

/* Returns whether the model is positive definite on the free inputs. */
OUTLINE int sweep(oh_solver *s, model with)
{
    const int N = s->now.periods;
    policy *last = s->policies + N;
    end_cost(s, s->now.z[N], last->s);
    for (int i = 0; i < NX; i++)
        for (int j = 0; j < NX; j++) last->P[i][j] = 2 * s->end_weight * s->regulator.S[i * NX + j];

    for (int k = N - 1; k >= 0; k--) {
        const expansion *at = s->expansions + k;
        const policy *after = s->policies + k + 1;
        padded_row PF[NX], Q[NZ], g;
        propagate(after, at, s->constant_cost_hessian ? &s->cost_hessian : s->gauss_newton + k,
                  with.blend, with.blend > 0 ? &at->curvature : &s->no_curvature, PF, Q);

        lane direct[VECTORS], carried[VECTORS];
        EACH_VECTOR(v, VECTORS)
            direct[v] = lane_load(&at->gradient[v * LANES]), carried[v] = splat(0);
        UNROLL_IF_SMALL for (int i = 0; i < NX; i++) {
            const double defect = s->outcomes[k].next[i] - s->now.z[k + 1][i];
            EACH_VECTOR(v, VECTORS) {
                direct[v] += after->s[i] * lane_load(&at->jacobian[i][v * LANES]);
                carried[v] += defect * PF[i].vector[v];
            }
        }
        EACH_VECTOR(v, VECTORS) g.vector[v] = direct[v] + carried[v];
        if (s->stagewise && s->bounded) choose_sides(s, k, with.damping, Q, &g);
        if (!eliminate_inputs(s, k, with.damping, Q, &g, s->policies + k)) return 0;
    }
    return 1;
}

/* Follow the swept policies from the start, filling s->step and the bounds' multipliers. */
OUTLINE void follow(oh_solver *s)
{
    double dz[NZ];
    EACH_STATE(i) dz[i] = s->start[i] - s->now.z[0][i];
    for (int k = 0;; k++) {
        const policy *at = s->policies + k;
        double *restrict change = s->step.z[k], *restrict costate = s->step.p[k];
        lane sum[NX_PADDED / LANES];
        EACH_VECTOR(v, NX_PADDED / LANES) sum[v] = lane_load(at->s + v * LANES);
        EACH_STATE(i) EACH_VECTOR(v, NX_PADDED / LANES)
            sum[v] += dz[i] * lane_load(at->P[i] + v * LANES);
        memcpy(costate, sum, sizeof *s->step.p);
        EACH_STATE(i) change[i] = dz[i];
        if (k == s->now.periods) {
            EACH_INPUT(j) change[NX + j] = 0;
            return;
        }
        EACH_INPUT(j) {
            const double slope = at->slope[j] + dot(at->row[j], dz, NX + j);
            dz[NX + j] = -slope * at->inverse_pivot[j];
            if (s->bounded && s->bounds[k][j].side) {
                dz[NX + j] = change_to_bound(s, k, j);
                s->bounds[k][j].multiplier = slope + dz[NX + j] / at->inverse_pivot[j];
            }
            change[NX + j] = dz[NX + j];
        }
        double next[NX];
        UNROLL_IF_SMALL for (int i = 0; i < NX; i++) {
            const double *row = s->expansions[k].jacobian[i];
            next[i] = s->outcomes[k].next[i] - s->now.z[k + 1][i]
                      + (NZ > 8 ? wide_dot(row, dz, NZ) : dot(row, dz, NZ));
        }
        EACH_STATE(i) dz[i] = next[i];
    }
}

/* After a sweep that failed: a direction of negative curvature, in s->step.z. */
RARE void follow_negative_curvature(oh_solver *s)
{
    const int N = s->now.periods, node = s->indefinite_node;
    memset(s->step.z, 0, (size_t)(N + 1) * sizeof *s->step.z);
    s->step.z[node][NX + s->indefinite_input] = 1;
    for (int k = node; k < N; k++) {
        double *dz = s->step.z[k];
        for (int j = k == node ? s->indefinite_input + 1 : 0; j < NU; j++) {
            if (s->bounded && s->bounds[k][j].side) continue;
            for (int i = 0; i < NX + j; i++)
                dz[NX + j] -= s->policies[k].row[j][i] * dz[i] * s->policies[k].inverse_pivot[j];
        }
        for (int i = 0; i < NX; i++) s->step.z[k + 1][i] = dot(s->expansions[k].jacobian[i], dz, NZ);
    }
}

#endif
