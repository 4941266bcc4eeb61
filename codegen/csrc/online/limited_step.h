/* The Newton step under limits: the linearised problem, solved to the end by interior_point.h.
 *
 * A solve takes one interior-point step for each linearisation, but a controller has too few of
 * those to cross an active set. Each sweep here gives the whole step from the iterate, so only the
 * slacks and the duals go from one sweep to the next.
 */
#ifndef OPTIHOLD_LIMITED_STEP_H
#define OPTIHOLD_LIMITED_STEP_H

#include "online_state.h"

#define EACH_ROW(inside, periods, e, i)                                                            \
    for (size_t e = 0, i = 0; e < row_of(inside, periods);                                         \
         e++, i = i + 1 < (size_t)(inside)->width ? i + 1 : 0)

/* Find the step as if there were no limits. Returns whether it keeps them all. */
OUTLINE int takes_free_step(newton *core)
{
    interior_point *inside = &core->interior_point;
    const subproblem sub = subproblem_of(core);
    core->run.hessian = (hessian_model){core->run.known == HESSIANS, core->run.regularisation};
    const bounded_programme qp = {&core->riccati, &sub, core->run.hessian, 0, core->account};
    if (!sweep_and_follow(&qp)) return 0;
    read_sides(inside, &sub, 0, inside->now.side);
    for (int k = 0; k < core->iterate.periods; k++) {
        read_changes(core->problem->inequalities, stage_slopes(&sub, k), core->riccati.step.z[k],
                     inside->each.changes);
        for (int i = 0; i < inside->width; i++) {
            const size_t e = row_of(inside, k) + i;
            inside->now.slack[e] = -(inside->now.side[e] + inside->each.changes[i]);
            inside->now.excess[e] = 0;
            if (!(inside->now.slack[e] >= 0)) return 0;
        }
    }
    return 1;
}

/* Begin near the central path of a total complementarity `gap`, and near the duals `warm`. */
OUTLINE void centre_near(newton *core, const double *warm, double gap)
{
    interior_point *it = &core->interior_point;
    const subproblem sub = subproblem_of(core);
    const double barrier = gap / pair_count(it, &sub);
    const double share = COLD_SLACK * sqrt(smaller(1, gap / cost_scale(core)));
    EACH_ROW(it, core->iterate.periods, e, i) {
        const double g = it->now.side[e], price = it->each.price[i];
        const double least = share * it->each.scale[i], dual = smaller(warm[e], price);
        if (g > 0 && (2 * dual > price || it->each.soft_price[i] > 0)) {
            it->excess_dual[e] = smaller(barrier / larger(g, least), price / 2);
            it->dual[e] = price - it->excess_dual[e];
            it->now.slack[e] = barrier / it->dual[e];
        } else {
            const double slack = larger(fabs(g), dual * least > barrier ? barrier / dual : least);
            it->dual[e] = smaller(larger(dual, barrier / slack), WARM_DUAL_SHARE * price);
            it->excess_dual[e] = price - it->dual[e];
            it->now.slack[e] = larger(slack, barrier / it->dual[e]);
        }
        it->now.excess[e] = barrier / it->excess_dual[e];
    }
}

/* The cost with what the broken limits are priced at, which the gap is measured against. */
OUTLINE double priced_scale(const newton *core)
{
    const interior_point *it = &core->interior_point;
    double sum = cost_scale(core);
    EACH_ROW(it, core->iterate.periods, e, i)
        if (it->excess_dual[e] < it->dual[e]) sum += it->dual[e] * it->now.excess[e];
    return sum;
}

/* One of Mehrotra's iterations. Returns the shorter of its two lengths, or 0 for no step. */
OUTLINE double step_inside(newton *core, double least_gap)
{
    interior_point *inside = &core->interior_point;
    const subproblem sub = barrier_subproblem(core);
    const int N = core->iterate.periods;
    condense_for_predictor(core);
    if (!find_step(core, core->run.hessian) && !find_convex_step(core)) return 0;
    const barrier_measures predictor = expand_step(inside, &sub, &core->riccati.step);
    const double ratio = smaller(1, predicted_gap(inside, &sub, predictor) / inside->gap);
    inside->barrier = larger(ratio * ratio * ratio * inside->gap, least_gap);
    condense_gradients(inside, &sub, inside->barrier,
                       smaller(1, inside->primal_room) * smaller(1, inside->dual_room));
    sweep_gradients(&core->riccati, &sub);
    follow(&core->riccati, &sub);
    expand_step(inside, &sub, &core->riccati.step);
    const double primal = smaller(1, BOUNDARY_FRACTION * inside->primal_room);
    const double dual = smaller(1, BOUNDARY_FRACTION * inside->dual_room);
    step_primal(inside, N, primal);
    memcpy(inside->trial.side, inside->now.side, row_of(inside, N) * sizeof(double));
    accept_trial(inside, N, dual);
    return isfinite(inside->barrier) ? smaller(primal, dual) : 0;
}

/* Fill the step, and replace `duals` by its own, with zero for each limit that does not bind.
 * `unsolved` is the squared size of the step that is expected. Returns whether there is one. */
OUTLINE int find_limited_step(newton *core, double *duals, double unsolved)
{
    interior_point *inside = &core->interior_point;
    const inequalities *table = core->problem->inequalities;
    const subproblem sub = subproblem_of(core);
    const int N = core->iterate.periods;
    int is_active = 0;
    EACH_ROW(inside, N, e, i) is_active |= duals[e] > 0;
    if (!is_active && takes_free_step(core)) return 1;

    core->run.hessian = (hessian_model){core->run.known == HESSIANS, core->run.regularisation};
    scale_inequalities(inside, &sub, cost_scale(core));
    /* Rates are bounded as firmly as inputs, since the input that is applied will keep both. */
    for (int i = 0; i < inside->width; i++)
        if (table->each[i].source >= table->watches + NU)
            inside->each.price[i] *= NO_ELASTICITY / FIRST_PRICE;
    double gap = is_active ? LEAST_WARM_GAP * cost_scale(core) + GAP_OF_DEFECT * unsolved
                           : cost_scale(core);
    double length = 0, pairs = pair_count(inside, &sub);
    centre_near(core, duals, gap);
    for (int blocked = 0; core->account->sweeps_left > 0;) {
        const double solved = SOLVED_GAP * priced_scale(core) / pairs;
        const double reached = step_inside(core, FINAL_GAP * solved);
        if (reached == 0) break; /* Rounding has ended it, and the step before may do. */
        length = reached;
        if (length > SOLVED_LENGTH && inside->barrier + (1 - length) * inside->gap < solved) break;
        blocked = length < BLOCKED_LENGTH ? blocked + 1 : 0;
        if (blocked < JAMMED_STEPS || gap > FIRST_PRICE * cost_scale(core)) continue;
        centre_near(core, duals, gap *= BLOCKED_GROWTH);
        blocked = 0;
    }
    if (length < BLOCKED_LENGTH) return 0;
    EACH_ROW(inside, N, e, i) {
        const int binds = inside->dual[e] > inside->each.metric[i] * inside->now.slack[e];
        duals[e] = binds ? inside->dual[e] : 0;
    }
    return 1;
}

/* What the limits add to the merit function, where their sides are `above` less `below`. */
OUTLINE double priced_violation(const newton *core, const double *duals, const double *above,
                                const double *below)
{
    const interior_point *it = &core->interior_point;
    double sum = 0;
    EACH_ROW(it, core->iterate.periods, e, i) {
        const double side = below ? above[e] - below[e] : above[e];
        if (!(side <= 0) && duals[e] > 0)
            sum += side * smaller(MERIT_WEIGHT * duals[e], it->each.price[i]);
    }
    return sum;
}

/* Whether even the linearised problem had to break a hard limit. */
OUTLINE int step_gives_way(const newton *core)
{
    const interior_point *it = &core->interior_point;
    EACH_ROW(it, core->iterate.periods, e, i) {
        const double side = it->now.excess[e] - it->now.slack[e];
        if (side > 0 && !(it->each.soft_price[i] > 0) && side > GIVEN_WAY * it->each.scale[i])
            return 1;
    }
    return 0;
}

#endif
