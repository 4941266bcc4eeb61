/* What the solver asks of the plant: many periods at once, one on each lane. */
#ifndef OPTIHOLD_PERIOD_H
#define OPTIHOLD_PERIOD_H

#include "allocation.h"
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
#if WITH_CURVATURE
    hessian curvature; /* OH_CURVATURE */
#endif
} expansion;

/* As oh_period_new. */
oh_period *oh_period_in(memory_pool *pool, const oh_setup *setup, int with_derivatives);

/* Change the setup's parameters, and its centre unless that is NULL. */
void oh_period_retune(oh_period *period, const double *parameters, const double *centre);

/* z has `count` rows. `steps` may differ from the setup's. */
void oh_period_outcomes(oh_period *period, int steps, int count, const double *z,
                        outcome *outcomes);

/* p holds the costate at the end of each period; without it the curvature is left out.
 * gauss_newton (OH_GAUSS_NEWTON) may be NULL too. */
void oh_period_expansions(oh_period *period, int count, const double *z, const double *p,
                          outcome *outcomes, expansion *expansions, hessian *gauss_newton);

/* The steps that it takes, which include any pieces of the first, and the time after some. */
int oh_period_steps(const oh_period *period);
double oh_period_time(const oh_period *period, int step);

/* Function `function` at the end of integrator step `step` (0 is the period's start, with the held
 * input). Functions 0..NX-1 are the states themselves; NX + c is generated constraint c. */
typedef struct {
    int step, function;
} oh_watch;

/* Copies the watches, which are sorted by step, in place of any earlier ones. Returns 0 when out
 * of memory. The two functions above ignore them. */
int oh_period_watch(oh_period *period, memory_pool *pool, int count, const oh_watch *watches);

/* As oh_period_outcomes at the period's own steps, plus values (count, watches). */
void oh_period_watched_outcomes(oh_period *period, int count, const double *z, outcome *outcomes,
                                double *values);

/* As oh_period_expansions, plus values and their slopes in z: (count, watches, NZ_PADDED), zero
 * padded. With p, the curvature also holds the whole Hessian of sum multipliers[w] * value[w];
 * multipliers is (count, watches), and is read only with p. The gradient stays the cost's. */
void oh_period_watched_expansions(oh_period *period, int count, const double *z, const double *p,
                                  const double *multipliers, outcome *outcomes,
                                  expansion *expansions, hessian *gauss_newton, double *values,
                                  double *slopes);

#endif
