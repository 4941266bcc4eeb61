/* The Newton step under input bounds: a quadratic programme, solved by repeated sweeps.
 *
 * A primal-dual active-set method usually settles within a few sweeps, and then the minimum
 * principle holds exactly. When it cycles, an interior-point method finds the active set.
 */
#ifndef OPTIHOLD_BOUNDED_STEP_H
#define OPTIHOLD_BOUNDED_STEP_H

#include "riccati.h"

#define EACH_BOUND(sub, k, j) \
    for (int k = 0; k < (sub)->about->periods; k++) for (int j = 0; j < NU; j++)

typedef struct {
    riccati *riccati;
    const subproblem *sub;
    hessian_model hessian;
    double cost_scale;
    budget *account;
} bounded_programme;

typedef enum { INDEFINITE, SETTLED, CYCLING } active_set_result;

/* Take the inputs that lie on a bound as the active set. */
OUTLINE void read_active_set(riccati *it, const subproblem *sub)
{
    if (!it->bounds) return;
    EACH_BOUND(sub, k, j)
        it->bounds[k][j] = (bound_state){side_of(sub->problem, j, sub->about->z[k][NX + j])};
}

/* Fix the inputs that the step carries past a bound, and release those that pull inward. */
OUTLINE int update_active_set(const bounded_programme *qp)
{
    const problem *of = qp->sub->problem;
    const double margin = RELEASE_MARGIN * sqrt(qp->cost_scale);
    int changes = 0;
    EACH_BOUND(qp->sub, k, j) {
        bound_state *bound = &qp->riccati->bounds[k][j];
        const double u = qp->sub->about->z[k][NX + j] + qp->riccati->step.z[k][NX + j];
        int side = bound->side;
        if (!side) side = (u > of->regulator.upper[j]) - (u < of->regulator.lower[j]);
        else if (side * bound->multiplier > margin * sqrt(of->metric[NX + j])) side = 0;
        changes += side != bound->side;
        bound->side = side;
    }
    return changes;
}

OUTLINE int sweep_and_follow(const bounded_programme *qp)
{
    if (qp->riccati->bounds)
        spend(qp->account, qp->sub->problem, VALUES_ONLY_WORK * qp->sub->about->periods);
    if (!begin_sweep(qp->account) || !sweep(qp->riccati, qp->sub, qp->hessian, NULL)) return 0;
    follow(qp->riccati, qp->sub);
    return 1;
}

OUTLINE active_set_result settle_active_set(const bounded_programme *qp, int sweeps)
{
    while (sweeps--) {
        if (!sweep_and_follow(qp)) return INDEFINITE;
        if (!update_active_set(qp)) return SETTLED;
    }
    return CYCLING;
}

/* The distances of an interior iterate from its bounds; infinite where there is none. */
INLINE void slacks(const bounded_programme *qp, int k, int j, double *below, double *above)
{
    const oh_regulator *regulator = &qp->sub->problem->regulator;
    const double u = qp->sub->about->z[k][NX + j], change = qp->riccati->bounds[k][j].change;
    *below = change - (regulator->lower[j] - u);
    *above = (regulator->upper[j] - u) - change;
}

/* Move toward the swept step, staying inside. Returns the length taken; updates the mean gap. */
OUTLINE double move_inside(const bounded_programme *qp, double barrier, double *gap)
{
    double length = 1, total = 0, count = 0;
    for (int moving = 0; moving < 2; moving++) {
        EACH_BOUND(qp->sub, k, j) {
            bound_state *bound = &qp->riccati->bounds[k][j];
            const double move = qp->riccati->step.z[k][NX + j] - bound->change;
            double slack[2], *dual[2] = {&bound->lower_dual, &bound->upper_dual};
            slacks(qp, k, j, slack, slack + 1);
            for (int side = 0; side < 2; side++) {
                if (isinf(slack[side])) continue;
                const double growth = side ? -move : move;
                const double dual_growth =
                    (barrier - *dual[side] * growth) / slack[side] - *dual[side];
                if (moving) {
                    *dual[side] += length * dual_growth;
                    total += *dual[side] * (slack[side] + length * growth), count++;
                    continue;
                }
                if (growth < 0) length = smaller(length, -BOUNDARY_FRACTION * slack[side] / growth);
                if (dual_growth < 0)
                    length = smaller(length, -BOUNDARY_FRACTION * *dual[side] / dual_growth);
            }
            if (moving) bound->change += length * move;
        }
    }
    *gap = total / count;
    return length;
}

/* The equilibrium input, unless a controller's target has left the bounds. */
INLINE double input_inside(const bounded_programme *qp, int j)
{
    const problem *of = qp->sub->problem;
    const double lower = of->regulator.lower[j], upper = of->regulator.upper[j];
    const double room = smaller((upper - lower) / 2, sqrt(qp->cost_scale / of->metric[NX + j]));
    const int side = side_of(of, j, of->centre[NX + j]);
    return side ? (side < 0 ? lower + room : upper - room) : of->centre[NX + j];
}

/* Primal-dual path following. */
OUTLINE int find_active_set_from_inside(const bounded_programme *qp)
{
    const subproblem *sub = qp->sub;
    bound_state (*bounds)[NU] = qp->riccati->bounds;
    const double first_gap = qp->cost_scale / sub->about->periods;
    double gap = first_gap, length = 0, residual = 1, below, above;
    EACH_BOUND(sub, k, j) {
        bound_state *bound = &bounds[k][j];
        *bound = (bound_state){.change = input_inside(qp, j) - sub->about->z[k][NX + j]};
        slacks(qp, k, j, &below, &above);
        bound->lower_dual = gap / below, bound->upper_dual = gap / above;
    }
    for (int round = 0; round < INTERIOR_ITERATIONS; round++) {
        if (!(gap > INTERIOR_GAP * first_gap || residual > INTERIOR_RESIDUAL)) break;
        const double barrier = gap * larger(LEAST_CENTRING, square(1 - length) * BLOCKED_CENTRING);
        EACH_BOUND(sub, k, j) {
            bound_state *bound = &bounds[k][j];
            slacks(qp, k, j, &below, &above);
            bound->barrier_curvature = bound->lower_dual / below + bound->upper_dual / above;
            bound->barrier_slope =
                barrier / above - barrier / below - bound->barrier_curvature * bound->change;
        }
        if (!sweep_and_follow(qp)) return 0;
        length = move_inside(qp, barrier, &gap);
        residual *= 1 - length;
    }
    EACH_BOUND(sub, k, j) {
        bound_state *bound = &bounds[k][j];
        slacks(qp, k, j, &below, &above);
        const double unit = sub->problem->metric[NX + j];
        const int side = (bound->upper_dual > unit * above) - (bound->lower_dual > unit * below);
        *bound = (bound_state){side};
    }
    return 1;
}

/* Fill the step. Returns 0 when the model is not convex enough to give one. */
OUTLINE int solve_programme(const bounded_programme *qp)
{
    if (!qp->riccati->bounds) return sweep_and_follow(qp);
    read_active_set(qp->riccati, qp->sub);
    const active_set_result result = settle_active_set(qp, ACTIVE_SET_SWEEPS);
    if (result != CYCLING) return result == SETTLED;
    return find_active_set_from_inside(qp) && settle_active_set(qp, POLISHING_SWEEPS) == SETTLED;
}

#endif
