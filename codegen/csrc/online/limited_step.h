/* The Newton step under limits: the linearised problem, solved to the end by interior_point.h.
 *
 * A solve takes one interior-point step for each linearisation, but a controller has too few of
 * those to cross an active set. Each sweep here aims at the whole step from the iterate, and the
 * line search's trial holds the step so far.
 */
#ifndef OPTIHOLD_LIMITED_STEP_H
#define OPTIHOLD_LIMITED_STEP_H

#include "online_state.h"

#define EACH_ROW(inside, periods, e, i)                                                            \
    for (size_t e = 0, i = 0; e < row_of(inside, periods);                                         \
         e++, i = i + 1 < (size_t)(inside)->width ? i + 1 : 0)

/* Rates are bounded as firmly as inputs, since the input that is applied will keep both. */
INLINE int is_firm(const inequalities *table, int i)
{
    return table->each[i].limit < 0 || table->each[i].source >= table->watches;
}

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

/* Begin on the central path of so large a barrier that any limit can give way by its scale. That
 * takes many iterations, but none is blocked by a dual that has to climb to its price. */
OUTLINE void centre_far(newton *core)
{
    interior_point *it = &core->interior_point;
    const double barrier = FIRST_PRICE * cost_scale(core);
    EACH_ROW(it, core->iterate.periods, e, i) {
        const double g = it->now.side[e], price = it->each.price[i], unit = barrier / price;
        const double lesser = unit + unit * unit / (sqrt(unit * unit + g * g / 4) + fabs(g) / 2);
        const int is_rigid = is_firm(core->problem->inequalities, (int)i);
        it->now.slack[e] = is_rigid ? larger(fabs(g), it->each.scale[i]) : lesser + larger(-g, 0);
        it->now.excess[e] = is_rigid ? unit : lesser + larger(g, 0);
        it->dual[e] = barrier / it->now.slack[e];
        it->excess_dual[e] = is_rigid ? price - it->dual[e] : barrier / it->now.excess[e];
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

/* Move `at` by a share of the way to another trajectory. */
OUTLINE void blend(trajectory *at, const trajectory *to, double share)
{
    for (int k = 0; k <= to->periods; k++) {
        for (int a = 0; a < NZ; a++) at->z[k][a] += share * (to->z[k][a] - at->z[k][a]);
        for (int i = 0; i < NX; i++) at->p[k][i] += share * (to->p[k][i] - at->p[k][i]);
    }
}

/* One of Mehrotra's iterations. Returns the shorter of its two lengths, or 0 for no step. */
OUTLINE double step_inside(newton *core, double least_gap, int is_first)
{
    interior_point *inside = &core->interior_point;
    const subproblem sub = barrier_subproblem(core);
    const int N = core->iterate.periods;
    condense_for_predictor(core);
    /* Less stiffness may call for less of the curvature. Once there is none, it is rounding. */
    const int may_convexify = is_first || core->run.hessian.curvature_share > 0;
    if (!find_step(core, core->run.hessian) && !(may_convexify && find_convex_step(core))) return 0;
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
    if (!isfinite(inside->barrier + measure_step(&core->riccati, &sub).squared_norm)) return 0;
    blend(&core->line_search.trial, &core->riccati.step, primal);
    step_primal(inside, N, primal);
    memcpy(inside->trial.side, inside->now.side, row_of(inside, N) * sizeof(double));
    accept_trial(inside, N, dual);
    return smaller(primal, dual);
}

/* Follow the central path from where the slacks and duals stand, unless `patience` steps in a row
 * are blocked. Returns whether that solves the problem, as far as rounding lets it. */
OUTLINE int follow_central_path(newton *core, int patience)
{
    const interior_point *inside = &core->interior_point;
    const subproblem sub = subproblem_of(core);
    const double pairs = pair_count(inside, &sub), zero[NZ] = {0};
    double residual = 1, gap = INFINITY, solved = 0; /* The first is a share of what there was. */
    hold_still(&core->line_search.trial, core->iterate.periods, zero);
    for (int blocked = 0; blocked < patience && core->account->sweeps_left > 0;) {
        solved = SOLVED_GAP * priced_scale(core) / pairs;
        const double length = step_inside(core, FINAL_GAP * solved, gap == INFINITY);
        if (length == 0) break;
        residual *= 1 - length, gap = length * inside->barrier + (1 - length) * inside->gap;
        blocked = length < BLOCKED_LENGTH ? blocked + 1 : 0;
        if (residual < SOLVED_RESIDUAL && gap < (blocked ? ROUNDED_GAPS : 1) * solved) break;
    }
    return residual < SOLVED_RESIDUAL && gap < ROUNDED_GAPS * solved;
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
    for (int i = 0; i < inside->width; i++)
        if (is_firm(table, i))
            inside->each.price[i] = NO_ELASTICITY * cost_scale(core) / inside->each.scale[i];
    centre_near(core, duals,
                is_active ? LEAST_WARM_GAP * cost_scale(core) + GAP_OF_DEFECT * unsolved
                          : COLD_GAP * cost_scale(core));
    if (!follow_central_path(core, NEAR_PATIENCE)) {
        centre_far(core);
        if (!follow_central_path(core, FAR_PATIENCE)) return 0;
    }
    copy_trajectory(&core->riccati.step, &core->line_search.trial);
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
        if (!(side > 0) || it->each.soft_price[i] > 0) continue;
        const int limit = core->problem->inequalities->each[i].limit;
        if (side > GIVEN_WAY * it->each.scale[i] + core->problem->limits.rounding[limit]) return 1;
    }
    return 0;
}

#endif
