/* The solver's view of one period: a stage.
 *
 * A stage's state is the plant's, followed by the input of the period before where rates or a
 * fractional delay need it. From here on, NX and NZ are the stage's sizes, not the plant's.
 */
#ifndef OPTIHOLD_STAGE_TYPES_H
#define OPTIHOLD_STAGE_TYPES_H

#include "period.h"
#include "solver_variant.h"

enum { PLANT_NX = NX, PLANT_NZ = NZ };

#if REMEMBERS_INPUT

#undef NX
#define NX STAGE_NX

typedef struct {
    double next[NX], cost, state_cost;
} stage_outcome;

typedef struct {
    double row[NZ][NZ_PADDED];
} stage_hessian;

typedef struct {
    double gradient[NZ_PADDED], jacobian[NX][NZ_PADDED];
    stage_hessian curvature;
} stage_expansion;

#else

typedef outcome stage_outcome;
typedef hessian stage_hessian;
typedef expansion stage_expansion;

#endif

/* The values that constraints watch, for some stages, with their slopes and multipliers. */
typedef struct {
    double *values;
    double (*slopes)[NZ_PADDED];
    const double *multipliers;
} watched;

#endif
