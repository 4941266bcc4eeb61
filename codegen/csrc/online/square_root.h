/* Covariances as square roots, which stay symmetric and positive whatever rounding does. */
#ifndef OPTIHOLD_SQUARE_ROOT_H
#define OPTIHOLD_SQUARE_ROOT_H

#include "lanes.h"

/* Rotate the columns of A until it is lower triangular. That leaves A A' as it is. */
OUTLINE void triangularise(double *A, int rows, int columns, int stride)
{
    for (int i = 0; i < rows; i++) {
        double *row = A + i * stride;
        for (int j = i + 1; j < columns; j++) {
            if (row[j] == 0) continue;
            /* Scaled, since the squares of small variances would underflow. */
            const double size = fabs(row[i]) + fabs(row[j]), a = row[i] / size, b = row[j] / size;
            const double length = sqrt(a * a + b * b), cosine = a / length, sine = b / length;
            for (double *below = row; below < A + rows * stride; below += stride) {
                const double left = below[i], right = below[j];
                below[i] = cosine * left + sine * right, below[j] = cosine * right - sine * left;
            }
            row[j] = 0;
        }
    }
}

#endif
