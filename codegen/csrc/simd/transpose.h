/* Moving numbers between rows in memory, one row a point, and lanes. */
#ifndef OPTIHOLD_TRANSPOSE_H
#define OPTIHOLD_TRANSPOSE_H

#include <stddef.h>

#include "lanes.h"

/* Spare lanes repeat the last row, so that they never hold an argument that is slow or invalid. */
INLINE void gather(const double *from, size_t stride, int rows, int width, lane *to)
{
    const double *row[LANES];
    UNROLL(4) for (int i = 0; i < LANES; i++) row[i] = from + (i < rows ? i : rows - 1) * stride;
    UNROLL(4) for (int j = 0; j < width; j++) {
#if LANES == 4
        to[j] = (lane){row[0][j], row[1][j], row[2][j], row[3][j]};
#else
        for (int i = 0; i < LANES; i++) LANE(to[j], i) = row[i][j];
#endif
    }
}

#if defined(__clang__)
#define SHUFFLE(a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
#define SHUFFLE(a, b, ...) __builtin_shuffle(a, b, (lane_bits){__VA_ARGS__})
#endif

INLINE lane lane_at(const void *base, int offset)
{
    return *(const lane *)((const char *)base + offset);
}

/* Write the lane that lies order[j] bytes after `from` to column j of `rows` rows.
 * Returns zero in the lanes where all of it was finite. */
OUTLINE lane scatter(const void *from, const int *order, ptrdiff_t width, double *to,
                     ptrdiff_t stride, int rows)
{
    lane fault = splat(0);
#if LANES == 4
    for (ptrdiff_t j = 0; width >= 4; j += 4) {
        if (j + 4 > width) {
            if (j == width) return fault;
            j = width - 4; /* The last block overlaps the one before. */
        }
        const lane a = lane_at(from, order[j]), b = lane_at(from, order[j + 1]);
        const lane c = lane_at(from, order[j + 2]), d = lane_at(from, order[j + 3]);
        const lane ab02 = SHUFFLE(a, b, 0, 4, 2, 6), ab13 = SHUFFLE(a, b, 1, 5, 3, 7);
        const lane cd02 = SHUFFLE(c, d, 0, 4, 2, 6), cd13 = SHUFFLE(c, d, 1, 5, 3, 7);
        fault = lane_either(fault, ((a + b) + (c + d)) * 0.0);
        lane_store(to + j, SHUFFLE(ab02, cd02, 0, 1, 4, 5));
        if (rows < 2) continue;
        lane_store(to + stride + j, SHUFFLE(ab13, cd13, 0, 1, 4, 5));
        if (rows < 3) continue;
        lane_store(to + 2 * stride + j, SHUFFLE(ab02, cd02, 2, 3, 6, 7));
        if (rows < 4) continue;
        lane_store(to + 3 * stride + j, SHUFFLE(ab13, cd13, 2, 3, 6, 7));
    }
#endif
    for (ptrdiff_t j = 0; j < width; j++) {
        const lane value = lane_at(from, order[j]);
        fault += value * 0.0;
        UNROLL(4) for (int i = 0; i < LANES; i++)
            if (i < rows) to[i * stride + j] = LANE(value, i);
    }
    return fault;
}

#endif
