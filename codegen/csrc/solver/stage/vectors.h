/* Small vector operations that all the solver's parts use. */
#ifndef OPTIHOLD_VECTORS_H
#define OPTIHOLD_VECTORS_H

#include "stage_types.h"

#define EACH_STATE(i) UNROLL(16) for (int i = 0; i < NX; i++)
#define EACH_INPUT(j) UNROLL(4) for (int j = 0; j < NU; j++)
#define EACH_VECTOR(v, end) UNROLL(4) for (int v = 0; v < (end); v++)
#define VECTORS (NZ_PADDED / LANES)

/* Horizons are multiples of this, since a part-filled group of lanes costs as much as a full one.
 * It is the same for every instruction set, so that the results are. */
#define NODE_GROUP 4

INLINE double larger(double a, double b) { return a > b ? a : b; }
INLINE double smaller(double a, double b) { return a < b ? a : b; }
INLINE double square(double a) { return a * a; }

INLINE double dot(const double *a, const double *b, int count)
{
    double even = 0, odd = 0; /* Two chains halve the latency. */
    UNROLL(8) for (int i = 0; i + 1 < count; i += 2)
        even += a[i] * b[i], odd += a[i + 1] * b[i + 1];
    return count % 2 ? even + (odd + a[count - 1] * b[count - 1]) : even + odd;
}

/* The same on vectors. It pays for long rows that have not just been written. */
INLINE double wide_dot(const double *a, const double *b, int count)
{
    if (count < 2 * LANES) return dot(a, b, count);
    const int whole = count / LANES * LANES;
    lane sum = lane_load(a) * lane_load(b);
    UNROLL(4) for (int i = LANES; i < whole; i += LANES) sum += lane_load(a + i) * lane_load(b + i);
    return whole < count ? lane_sum(sum) + dot(a + whole, b + whole, count - whole) : lane_sum(sum);
}

/* out = matrix x, for a matrix with NX columns. */
OUTLINE void multiply(const double *matrix, int rows, const double *x, double *restrict out)
{
    for (int i = 0; i < rows; i++) out[i] = wide_dot(matrix + i * NX, x, NX);
}

#endif
