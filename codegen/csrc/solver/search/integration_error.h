/* How far the integrator is from the continuous plant, by comparing two step counts. */
#ifndef OPTIHOLD_INTEGRATION_ERROR_H
#define OPTIHOLD_INTEGRATION_ERROR_H

#include "newton.h"

/* The change of state i between two integrations, less what rounding may account for. */
INLINE double truncation(const problem *of, int i, double one, double other, int most_steps)
{
    const double rounding = of->regulator.rounding[i] + most_steps * DBL_EPSILON * fabs(one);
    const double shift = other - one, beyond = fabs(shift) - 2 * rounding;
    return beyond <= 0 ? 0 : copysign(beyond, shift);
}

/* The error in the cost of the iterate's first `periods`, whose outcomes the core must hold. The
 * states' own error counts too, relative to their size. */
OUTLINE double compare_steps(const newton *core, int other_steps, int periods)
{
    enum { GROUP = 4 * NODE_GROUP };
    const problem *of = core->problem;
    const trajectory *at = &core->iterate;
    const int most_steps = (int)larger(of->steps, other_steps);
    const double squared_rounding = of->squared_rounding * square((double)most_steps / of->steps);
    stage_outcome other[GROUP];
    double of_cost = 0, of_states = 0;
    for (int first = 0; first < periods; first += GROUP) {
        const int count = periods - first < GROUP ? periods - first : GROUP;
        stage_outcomes(of->stages, other_steps, count, at->z[first], other, NULL);
        for (int k = first; k < first + count; k++) {
            const stage_outcome *own = core->linearisation.outcomes + k;
            double change = other[k - first].cost - own->cost;
            EACH_STATE(i) {
                const double shift =
                    truncation(of, i, own->next[i], other[k - first].next[i], most_steps);
                change += at->p[k + 1][i] * shift;
                of_states += of->metric[i] * shift * shift;
            }
            const double rounding = of->regulator.cost_rounding + squared_rounding
                                    + sqrt(fabs(own->cost) * squared_rounding);
            const double beyond = fabs(change) - ROUNDING_MARGIN * rounding;
            of_cost += beyond <= 0 ? 0 : beyond;
        }
    }
    if (of_states > 0)
        of_states =
            STATE_ERROR_WEIGHT * cost_scale(core) * sqrt(of_states / squared_extent(of, at));
    const double ratio = pow((double)of->steps / other_steps, oh_sizes().order);
    return isfinite(of_cost + of_states) ? larger(of_cost, of_states) / fabs(ratio - 1) : INFINITY;
}

/* An estimate to choose the step count by. */
INLINE double integration_error(const newton *core)
{
    return compare_steps(core, 2 * core->problem->steps, core->iterate.periods);
}

/* A cheaper one, from half the steps on the periods that hold nearly all of the cost. It is
 * trusted only when it is small. */
OUTLINE double quick_integration_error(const newton *core)
{
    const problem *of = core->problem;
    const oh_dimensions sizes = oh_sizes();
    const int multiple = of->intersample ? sizes.step_multiple : 1;
    const int can_halve = sizes.order <= QUICK_ERROR_MOST_ORDER && !of->stages->lag.period;
    const int half = can_halve ? of->steps / 2 / multiple * multiple : 0;
    int periods = core->iterate.periods;
    for (double rest = 0; periods > 1 && rest < QUICK_ERROR_COST_LEFT * cost_scale(core);)
        rest += core->linearisation.outcomes[--periods].cost;
    periods = (int)smaller(core->iterate.periods, ROUND_UP(periods + 1, NODE_GROUP));
    const double error = half ? compare_steps(core, half, periods) : INFINITY;
    return error <= QUICK_ERROR_TRUSTED * cost_scale(core) ? error : integration_error(core);
}

#endif
