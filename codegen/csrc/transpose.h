/* Moving numbers between rows in memory, one row a point, and lanes. */
#ifndef OPTIHOLD_TRANSPOSE_H
#define OPTIHOLD_TRANSPOSE_H

#include "lanes.h"

/* Spare lanes repeat the last row, so that they never hold an argument that is slow or invalid. */
INLINE void gather(const double *from, size_t stride, int rows, int width, lane *to)
{
    const double *row[LANES];
    UNROLL(4) for (int i = 0; i < LANES; i++) row[i] = from + (i < rows ? i : rows - 1) * stride;
    for (int j = 0; j < width; j++) {
#if LANES == 4
        to[j] = (lane){row[0][j], row[1][j], row[2][j], row[3][j]};
#else
        for (int i = 0; i < LANES; i++) LANE(to[j], i) = row[i][j];
#endif
    }
}

/* Write from[order[j]] to column j. Returns zero in the lanes where all of it was finite. */
OUTLINE lane scatter(const lane *from, const int *order, int width, double *to, size_t stride,
                     int rows)
{
    lane fault = splat(0);
#if LANES == 4
    if (width >= 4) {
        for (int next = 0; next < width; next += 4) {
            const int j = next + 4 <= width ? next : width - 4; /* The last block overlaps. */
            const lane a = from[order[j]], b = from[order[j + 1]];
            const lane c = from[order[j + 2]], d = from[order[j + 3]];
            const lane ab02 = {a[0], b[0], a[2], b[2]}, ab13 = {a[1], b[1], a[3], b[3]};
            const lane cd02 = {c[0], d[0], c[2], d[2]}, cd13 = {c[1], d[1], c[3], d[3]};
            fault += ((a + b) + (c + d)) * 0.0;
            lane_store(to + j, (lane){ab02[0], ab02[1], cd02[0], cd02[1]});
            if (rows < 2) continue;
            lane_store(to + stride + j, (lane){ab13[0], ab13[1], cd13[0], cd13[1]});
            if (rows < 3) continue;
            lane_store(to + 2 * stride + j, (lane){ab02[2], ab02[3], cd02[2], cd02[3]});
            if (rows < 4) continue;
            lane_store(to + 3 * stride + j, (lane){ab13[2], ab13[3], cd13[2], cd13[3]});
        }
        return fault;
    }
#endif
    for (int j = 0; j < width; j++) {
        fault += from[order[j]] * 0.0;
        for (int i = 0; i < rows; i++) to[i * stride + j] = LANE(from[order[j]], i);
    }
    return fault;
}

#endif
