/* The last word on an input, whatever proposed it, and whether the state keeps its limits. */
#ifndef OPTIHOLD_SAFE_INPUT_H
#define OPTIHOLD_SAFE_INPUT_H

#include "plan.h"

/* Make u finite, and bring it within the rate bounds and then the input bounds. */
OUTLINE void clip_input(const online *it, double *u)
{
    for (int j = 0; j < NU; j++) {
        /* A change is kept short of its bound by what rounding might add to it. */
        const double last = last_input(it)[j], spare = BY_PRECISION(0.0, DBL_EPSILON);
        const double fall = it->settings.rate_lower[j] * (1 - spare) + spare * fabs(last);
        const double rise = it->settings.rate_upper[j] * (1 - spare) - spare * fabs(last);
        const double wanted = isfinite(u[j]) ? u[j] : it->last.target[NX + j];
        const double lowest = last + smaller(fall, 0), highest = last + larger(rise, 0);
        u[j] = within_bounds(&it->problem, j, larger(lowest, smaller(highest, wanted)));
    }
}

#if CONSTRAINED

/* The side of a limit on the state x, or of a constraint whose value has been found. */
INLINE double side_at(const online *it, int limit, const double *x)
{
    const oh_limits *limits = &it->settings.limits;
    const int function = (int)limits->function[limit];
    const double value = function < PLANT_NX ? x[function] : it->limit_values[function - PLANT_NX];
    return limits->sign[limit] * (value - limits->level[limit]);
}

/* Whether a hard limit on the states alone is broken now. */
OUTLINE int state_breaks_limit(const online *it)
{
    const oh_limits *limits = &it->settings.limits;
    double x[PLANT_NX];
    memcpy(x, it->last.x, sizeof x);
    wrap_about_target(it, x);
    oh_constraints(it->stage->map.main.period, 1, x, last_input(it), it->limit_values, NULL);
    for (int limit = 0; limit < limits->count; limit++) {
        if (!limits->has_state[limit] || limits->has_input[limit]) continue;
        const double scale = larger(larger(it->margins[limit], limits->margin[limit]),
                                    limits->margin[limit] ? 0 : fabs(limits->level[limit]));
        if (isinf(limits->price[limit])
            && side_at(it, limit, x) > GIVEN_WAY * scale + limits->rounding[limit])
            return 1;
    }
    return 0;
}

/* A step follows the tangent of a curved limit, and a fallback knows nothing of it. So project u
 * on each hard constraint on the inputs alone. */
OUTLINE void keep_input_constraints(const online *it, double *u)
{
    const oh_limits *limits = &it->settings.limits;
    const double *x = it->last.target, *metric = it->problem.metric + NX;
    for (int round = 0; round < PROJECTIONS; round++) {
        int limit = 0;
        oh_constraints(it->stage->map.main.period, 1, x, u, it->limit_values, it->limit_slopes);
        for (; limit < limits->count; limit++) {
            if (limits->function[limit] < 0 || limits->has_state[limit]) continue;
            const double allowed = PROJECTED * limits->margin[limit] + limits->rounding[limit];
            if (isinf(limits->price[limit]) && side_at(it, limit, x) > allowed) break;
        }
        if (limit == limits->count) return;
        const int constraint = (int)limits->function[limit] - PLANT_NX;
        const double *slope = it->limit_slopes + constraint * PLANT_NZ + PLANT_NX;
        double squared = 0;
        for (int j = 0; j < NU; j++) squared += square(slope[j]) / metric[j];
        const double length = limits->sign[limit] * side_at(it, limit, x) / squared;
        for (int j = 0; j < NU && isfinite(length); j++) u[j] -= length * slope[j] / metric[j];
        clip_input(it, u);
    }
}

#endif

#endif
