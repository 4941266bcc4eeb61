/* What the solver asks of the plant: many periods at once, one on each lane. */
#ifndef OPTIHOLD_PERIOD_H
#define OPTIHOLD_PERIOD_H

#include "lanes.h"
#include "optihold.h"
#include "sizes.h"

/* Rows are padded with zeros to whole vectors. */
#define NX_PADDED ROUND_UP(NX, LANES)
#define NZ_PADDED ROUND_UP(NZ, LANES)

typedef struct {
    double next[NX], cost, state_cost;
} outcome;

typedef struct {
    double row[NZ][NZ_PADDED]; /* symmetric; only the lower triangle is sure to be there */
} hessian;

typedef struct {
    double gradient[NZ_PADDED]; /* of the cost */
    double jacobian[NX][NZ_PADDED];
    hessian curvature; /* OH_CURVATURE */
} expansion;

/* z has `count` rows. `steps` may differ from the setup's. */
void oh_period_outcomes(oh_period *period, int steps, int count, const double *z,
                        outcome *outcomes);

/* p holds the costate at the end of each period; without it the curvature is left out.
 * gauss_newton (OH_GAUSS_NEWTON) may be NULL too. */
void oh_period_expansions(oh_period *period, int count, const double *z, const double *p,
                          outcome *outcomes, expansion *expansions, hessian *gauss_newton);

#endif
