/* Optihold's flow, Jacobians and contracted Hessian, called from C. */
#include "optihold.h"
#include "sizes.h"

/* `settings` holds h, the RK4 count and the parameters. Each call takes `batch` points, a number
 * that divides `count`. Returns 0 when out of memory or when a result is not finite. */
int evaluate_points(const double *settings, int count, int batch, const double *x, const double *u,
                    const double *p, double *next, double *dx, double *du, double *hessian)
{
    const oh_setup setup = {settings[0], (int)settings[1], settings + 2, OH_NO_COST};
    oh_period *period = oh_period_new(&setup, 1);
    int finite = period != NULL;
    for (int k = 0; k < count && finite; k += batch) {
        double *const out[OH_OUTPUTS] = {[OH_NEXT] = next + k * NX,
                                         [OH_DX] = dx + k * NX * NX,
                                         [OH_DU] = du + k * NX * NU,
                                         [OH_CURVATURE] = hessian + k * NZ * NZ};
        finite = oh_evaluate(period, batch, x + k * NX, u + k * NU, p + k * NX, out);
    }
    if (period) oh_period_free(period);
    return finite;
}
