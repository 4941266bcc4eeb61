/* The Newton step under input bounds: a quadratic programme, solved by repeated sweeps.
 *
 * Updating the set of saturated inputs usually settles within a few sweeps, and then the minimum
 * principle holds exactly. When it cycles, an interior-point method finds the set.
 */
#ifndef OPTIHOLD_BOUNDED_STEP_H
#define OPTIHOLD_BOUNDED_STEP_H

#include "riccati.h"

#define EACH_BOUND(k, j) for (int k = 0; k < s->now.periods; k++) for (int j = 0; j < NU; j++)

enum { INDEFINITE, SOLVED, CYCLING };

/* Take the inputs that lie on a bound as the saturated set. */
OUTLINE void read_sides(oh_solver *s)
{
    EACH_BOUND(k, j) s->bounds[k][j] = (bound_state){side_of(s, j, s->now.z[k][NX + j])};
}

/* Saturate the inputs that the step carries past a bound; release those that pull inward. */
OUTLINE int update_sides(oh_solver *s)
{
    int changes = 0;
    /* Without a margin, rounding could flip an input that sits on its bound with no force. */
    const double margin = 1e-13 * sqrt(fabs(s->now.cost));
    EACH_BOUND(k, j) {
        bound_state *bound = &s->bounds[k][j];
        const double u = s->now.z[k][NX + j] + s->step.z[k][NX + j];
        int side = bound->side;
        if (!side) side = (u > s->regulator.upper[j]) - (u < s->regulator.lower[j]);
        else if (side * bound->multiplier > margin * sqrt(s->metric[NX + j])) side = 0;
        changes += side != bound->side;
        bound->side = side;
    }
    return changes;
}

OUTLINE int settle_sides(oh_solver *s, model with, int sweeps)
{
    while (sweeps--) {
        spend(s, s->now.periods, 0.25);
        if (!sweep(s, with)) return INDEFINITE;
        follow(s);
        if (!update_sides(s)) return SOLVED;
    }
    return CYCLING;
}

/* The distances of an interior iterate from its bounds; infinite where there is none. */
INLINE void slacks(const oh_solver *s, int k, int j, double *below, double *above)
{
    const double u = s->now.z[k][NX + j], change = s->bounds[k][j].change;
    *below = change - (s->regulator.lower[j] - u);
    *above = (s->regulator.upper[j] - u) - change;
}

/* Move toward the swept step, staying inside. Returns the length taken; updates the mean gap. */
OUTLINE double move_inside(oh_solver *s, double barrier, double *gap)
{
    double length = 1, total = 0, count = 0;
    for (int moving = 0; moving < 2; moving++) {
        EACH_BOUND(k, j) {
            bound_state *bound = &s->bounds[k][j];
            const double move = s->step.z[k][NX + j] - bound->change;
            double slack[2], *dual[2] = {&bound->lower_dual, &bound->upper_dual};
            slacks(s, k, j, slack, slack + 1);
            for (int side = 0; side < 2; side++) {
                if (isinf(slack[side])) continue;
                const double growth = side ? -move : move;
                const double dual_growth =
                    (barrier - *dual[side] * growth) / slack[side] - *dual[side];
                if (moving) {
                    *dual[side] += length * dual_growth;
                    total += *dual[side] * (slack[side] + length * growth), count++;
                } else {
                    if (growth < 0) length = smaller(length, -0.995 * slack[side] / growth);
                    if (dual_growth < 0)
                        length = smaller(length, -0.995 * *dual[side] / dual_growth);
                }
            }
            if (moving) bound->change += length * move;
        }
    }
    *gap = total / count;
    return length;
}

/* Primal-dual path following, from the equilibrium input, which is strictly inside. */
OUTLINE int find_sides_from_inside(oh_solver *s, model with)
{
    const double scale = fabs(s->now.cost) / s->now.periods;
    double gap = scale, length = 0, unsolved = 1, below, above;
    EACH_BOUND(k, j) {
        bound_state *bound = &s->bounds[k][j];
        *bound = (bound_state){.change = s->centre[NX + j] - s->now.z[k][NX + j]};
        slacks(s, k, j, &below, &above);
        bound->lower_dual = gap / below, bound->upper_dual = gap / above;
    }
    for (int round = 0; round < 60 && (gap > 1e-9 * scale || unsolved > 1e-6); round++) {
        const double barrier = gap * larger(0.03, (1 - length) * (1 - length) * 0.5);
        EACH_BOUND(k, j) {
            bound_state *bound = &s->bounds[k][j];
            slacks(s, k, j, &below, &above);
            bound->barrier_curvature = bound->lower_dual / below + bound->upper_dual / above;
            bound->barrier_slope =
                barrier / above - barrier / below - bound->barrier_curvature * bound->change;
        }
        spend(s, s->now.periods, 0.25);
        if (!sweep(s, with)) return 0;
        follow(s);
        length = move_inside(s, barrier, &gap);
        unsolved *= 1 - length;
    }
    EACH_BOUND(k, j) {
        bound_state *bound = &s->bounds[k][j];
        slacks(s, k, j, &below, &above);
        const double unit = s->metric[NX + j];
        const int side = (bound->upper_dual > unit * above) - (bound->lower_dual > unit * below);
        *bound = (bound_state){side};
    }
    return 1;
}

/* Fill s->step. Returns 0 when the model is not convex enough to give one. */
OUTLINE int find_step(oh_solver *s, model with)
{
    if (!s->bounded) {
        if (!sweep(s, with)) return 0;
        follow(s);
        return 1;
    }
    read_sides(s);
    const int result = settle_sides(s, with, 10);
    if (result != CYCLING) return result == SOLVED;
    return find_sides_from_inside(s, with) && settle_sides(s, with, 6) == SOLVED;
}

#endif
