/* CasADi's generated function `kernel` over many points, for a graph that calls other functions. */
#include <stdlib.h>

#include "kernel.inc"

/* `arrays` has the inputs and then the outputs, and `widths` counts the nonzeros of each. Returns 0
 * if the function fails. */
int evaluate_points(int count, const int *widths, double *const *arrays)
{
    const int inputs = kernel_n_in(), outputs = kernel_n_out(), memory = kernel_checkout();
    casadi_int arguments, results, integers, reals;
    kernel_work(&arguments, &results, &integers, &reals);
    const double *in[arguments];
    double *out[results], *work = malloc((reals + 1) * sizeof *work);
    casadi_int indices[integers + 1];
    int failed = !work;
    for (int k = 0; k < count && !failed; k++) {
        for (int i = 0; i < inputs; i++) in[i] = arrays[i] + k * widths[i];
        for (int i = 0; i < outputs; i++) out[i] = arrays[inputs + i] + k * widths[inputs + i];
        failed = kernel(in, out, indices, work, memory);
    }
    kernel_release(memory);
    free(work);
    return !failed;
}
