/* Evaluating stages, by the plant's kernels.
 *
 * A remembered input is only copied, so no kernel differentiates it. Under a fractional delay a
 * period has two segments: the lag, through which the remembered input still acts, and the rest.
 */
#ifndef OPTIHOLD_STAGE_MAP_H
#define OPTIHOLD_STAGE_MAP_H

#include "vectors.h"

typedef struct {
    oh_period *period;
    int steps, watches;
} segment;

/* One group of a segment's periods, in the plant's sizes. */
typedef struct {
    double z[NODE_GROUP][PLANT_NZ], p[NODE_GROUP][PLANT_NX];
    outcome outcomes[NODE_GROUP];
    expansion expansions[NODE_GROUP];
    hessian gauss_newton[NODE_GROUP];
    double *values, *multipliers, (*slopes)[ROUND_UP(PLANT_NZ, LANES)];
} segment_group;

typedef struct {
    int steps;        /* the count asked for, which the segments share out */
    segment lag;      /* without a period unless there is a fractional delay */
    segment main;
    oh_period *sample; /* gives the cost at the sample, when neither segment does */
    double rate_weight[NU][NU]; /* times h */
#if REMEMBERS_INPUT
    segment_group of_lag, of_main, of_sample;
#endif
} stage_map;

INLINE int watch_count(const stage_map *it) { return it->lag.watches + it->main.watches; }

#if !REMEMBERS_INPUT

/* z has `count` rows. Without `values`, `steps` may differ from the map's. */
INLINE void stage_outcomes(stage_map *it, int steps, int count, const double *z,
                           stage_outcome *outcomes, double *values)
{
    if (CONSTRAINED && values)
        oh_period_watched_outcomes(it->main.period, count, z, outcomes, values);
    else oh_period_outcomes(it->main.period, steps, count, z, outcomes);
}

/* As oh_period_expansions. `watches` may be NULL. */
INLINE void stage_expansions(stage_map *it, int count, const double *z, const double *p,
                             stage_outcome *outcomes, stage_expansion *expansions,
                             stage_hessian *gauss_newton, const watched *watches)
{
    if (CONSTRAINED && watches)
        oh_period_watched_expansions(it->main.period, count, z, p, watches->multipliers, outcomes,
                                     expansions, gauss_newton, watches->values, *watches->slopes);
    else
        oh_period_expansions(it->main.period, count, z, p, outcomes, expansions, gauss_newton);
}

#else

#include "remembered_input.h"

#endif

#endif
