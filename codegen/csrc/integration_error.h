/* How far RK4 is from the continuous plant along a path, by comparing two step counts. */
#ifndef OPTIHOLD_INTEGRATION_ERROR_H
#define OPTIHOLD_INTEGRATION_ERROR_H

#include "solver_state.h"

/* The error in the cost of the first `periods` of s->now, which s->outcomes must belong to. The
 * states' own error counts too, relative to their size. */
OUTLINE double compare_steps(oh_solver *s, int other_steps, int periods)
{
    enum { GROUP = 16 };
    const path *at = &s->now;
    outcome other[GROUP];
    double of_cost = 0, of_states = 0;
    for (int first = 0; first < periods; first += GROUP) {
        const int count = periods - first < GROUP ? periods - first : GROUP;
        oh_period_outcomes(s->period, other_steps, count, at->z[first], other);
        for (int k = first; k < first + count; k++) {
            double change = other[k - first].cost - s->outcomes[k].cost;
            EACH_STATE(i) {
                const double shift = other[k - first].next[i] - s->outcomes[k].next[i];
                change += at->p[k + 1][i] * shift;
                of_states += s->metric[i] * shift * shift;
            }
            of_cost += fabs(change);
        }
    }
    if (of_states > 0) of_states = 0.1 * fabs(at->cost) * sqrt(of_states / squared_extent(s, at));
    const double ratio = (double)s->steps / other_steps;
    const double error = larger(of_cost, of_states) / fabs(ratio * ratio * ratio * ratio - 1);
    return isfinite(of_cost + of_states) ? error : INFINITY;
}

/* An estimate to choose the step count by. */
INLINE double integration_error(oh_solver *s)
{
    return compare_steps(s, 2 * s->steps, s->now.periods);
}

/* A cheaper one, from half the steps on the periods that hold nearly all of the cost. It is
 * trusted only when it is small. */
OUTLINE double quick_integration_error(oh_solver *s)
{
    const int half = s->setup.intersample ? s->steps / 4 * 2 : s->steps / 2;
    int periods = s->now.periods;
    for (double rest = 0; periods > 1 && rest < 1e-3 * s->now.cost;)
        rest += s->outcomes[--periods].cost;
    periods = (int)smaller(s->now.periods, ROUND_UP(periods + 1, 4));
    const double error = half ? compare_steps(s, half, periods) : INFINITY;
    return error <= 0.05 * UNRESOLVED * s->now.cost ? error : integration_error(s);
}

#endif
