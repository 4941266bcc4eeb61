/* CasADi's generated function `kernel` over many points, in one unit so that it can be inlined. */
#include <stdlib.h>

#include "kernel.inc"

/* The function has three inputs and three outputs; `widths` counts the nonzeros of each. */
void evaluate_points(int count, const int *widths, const double *x, const double *u,
                     const double *p, double *next, double *jacobian, double *hessian)
{
    casadi_int arguments, results, integers, reals;
    kernel_work(&arguments, &results, &integers, &reals);
    double *work = malloc((reals + 1) * sizeof *work);
    for (int k = 0; k < count; k++) {
        const double *in[] = {x + k * widths[0], u + k * widths[1], p + k * widths[2]};
        double *out[] = {next + k * widths[3], jacobian + k * widths[4], hessian + k * widths[5]};
        kernel(in, out, NULL, work, 0);
    }
    free(work);
}
