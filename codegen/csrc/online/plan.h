/* Where a period's iterations begin: at the last plan moved on, at the law's, or at LQR's. */
#ifndef OPTIHOLD_PLAN_H
#define OPTIHOLD_PLAN_H

#include "online_state.h"

/* The angle plus the whole turns that bring it nearest to another. */
INLINE double turned_towards(double angle, double other, double period)
{
    return period ? angle + period * floor((other - angle) / period + 0.5) : angle;
}

/* Take each angle's turn nearest to the target, or the next if the bounds allow only that. */
OUTLINE void wrap_about_target(const online *it, double *x)
{
    const oh_controller *settings = &it->settings;
    EACH_PLANT_STATE(i) {
        const double lower = settings->state_lower[i], upper = settings->state_upper[i];
        x[i] = turned_towards(x[i], it->last.target[i], settings->periods[i]);
        const double other = x[i] + settings->periods[i] * ((x[i] < lower) - (x[i] > upper));
        if (lower <= other && other <= upper) x[i] = other;
    }
}

/* Predict over the delay, to the stage at which the next input arrives. */
OUTLINE void predict_start(online *it)
{
    const int delay = it->settings.delay;
    memcpy(it->path[0], it->last.x, sizeof *it->path);
    for (int k = 0; k < delay; k++) {
        memcpy(it->path[k + 1], it->path[k], sizeof *it->path);
        advance_state(it, it->inputs[k + 1], it->inputs[k + 2], it->path[k + 1]);
    }
    memcpy(it->core.start, it->path[delay], sizeof *it->path);
    if (REMEMBERS_INPUT) memcpy(it->core.start + PLANT_NX, last_input(it), NU * sizeof(double));
    wrap_about_target(it, it->core.start);
}

/* Put LQR's input after the stage's state in z. */
OUTLINE void complete_by_lqr(const online *it, double *z)
{
    double deviation[NX], regulated[NZ];
    for (int i = 0; i < NX; i++) deviation[i] = z[i] - it->problem.centre[i];
    regulate(&it->problem, deviation, regulated);
    memcpy(z + NX, regulated + NX, NU * sizeof *z);
}

/* The law's input k periods from now, if the iterate is followed until then. Returns as
 * oh_feedback does. */
OUTLINE int ask_law(online *it, int k, double *u)
{
    const int delay = it->settings.delay, memory = it->settings.memory;
    double (*const z)[NZ] = it->core.iterate.z, target[PLANT_NZ];
    for (int row = 0, period = k - memory; row < memory; row++, period++)
        memcpy(it->earlier[row], period < 0 ? it->inputs[delay + 2 + period] : z[period] + NX,
               sizeof *it->earlier);
    to_plant(it->last.target, target);
    return oh_feedback(k <= delay ? it->path[k] : z[k - delay], *it->earlier, it->constants, target,
                       u);
}

INLINE size_t dual_count(const online *it)
{
    return (size_t)it->plan.periods * it->stage->inequalities.count;
}

/* Drop the period that has passed, and add one under LQR. The last node waits for that period to
 * be evaluated. */
OUTLINE void shift_plan(online *it)
{
    const size_t N = (size_t)it->plan.periods, width = (size_t)it->stage->inequalities.count;
    complete_by_lqr(it, it->plan.z[N]);
    memmove(it->plan.z, it->plan.z + 1, N * sizeof *it->plan.z);
    memmove(it->plan.p, it->plan.p + 1, N * sizeof *it->plan.p);
    if (CONSTRAINED) memmove(it->duals, it->duals + width, (N - 1) * width * sizeof *it->duals);
}

/* How far the start and the target are from where the plan expected them, over their distance from
 * each other. If that is little, the start's angles take the plan's turns, which may lead the long
 * way round. */
OUTLINE double measure_surprise(online *it)
{
    const problem *of = &it->problem;
    const double *planned = it->plan.z[0];
    double turned[NX], squared = 0;
    memcpy(turned, it->core.start, sizeof turned);
    EACH_PLANT_STATE(i) turned[i] = turned_towards(turned[i], planned[i], it->settings.periods[i]);
    for (int i = 0; i < NX; i++)
        squared += of->metric[i] * (square(turned[i] - planned[i])
                                    + square(of->centre[i] - it->last.planned_target[i]));
    const double surprise = sqrt(squared / squared_distance(of, turned));
    if (surprise < STALE_SURPRISE) memcpy(it->core.start, turned, sizeof turned);
    return surprise;
}

/* Whether the plan is on another turn of some angle than the start is. */
OUTLINE int is_on_other_turn(const online *it)
{
    const double *start = it->core.start;
    EACH_PLANT_STATE(i)
        if (turned_towards(start[i], it->plan.z[0][i], it->settings.periods[i]) != start[i])
            return 1;
    return 0;
}

/* Make the iterate the plant's own run: under the law, or else under the target's input. */
OUTLINE void roll_out(online *it, int uses_law)
{
    const problem *of = &it->problem;
    trajectory *at = &it->core.iterate;
    hold_still(at, it->settings.horizon, of->centre);
    memcpy(at->z[0], it->core.start, sizeof it->core.start);
    for (int k = 0; k < at->periods; k++) {
        stage_outcome reached;
        if (uses_law) ask_law(it, k, at->z[k] + NX);
        for (int j = 0; j < NU; j++) at->z[k][NX + j] = within_bounds(of, j, at->z[k][NX + j]);
        stage_outcomes(of->stages, of->steps, 1, at->z[k], &reached, NULL);
        memcpy(at->z[k + 1], reached.next, sizeof reached.next);
    }
    /* It may end some turns away. The whole run then moves, so as to end nearest to the target. */
    EACH_PLANT_STATE(i) {
        const double end = at->z[at->periods][i], period = it->settings.periods[i];
        const double turns = turned_towards(end, of->centre[i], period) - end;
        if (isfinite(it->settings.state_lower[i]) || isfinite(it->settings.state_upper[i])
            || !isfinite(turns))
            continue;
        for (int k = 0; k <= at->periods; k++) at->z[k][i] += turns;
        it->core.start[i] += turns;
    }
}

/* Make the iterate the law's run. Returns whether that approaches the target. */
OUTLINE int follow_law(online *it)
{
    double unused[NX];
    const double before = linear_value(&it->problem, it->core.start, unused);
    roll_out(it, 1);
    if (linear_value(&it->problem, it->core.iterate.z[it->settings.horizon], unused) < before)
        return 1;
    wrap_about_target(it, it->core.start);
    return 0;
}

/* Make the iterate the run of the plant that is linearised at the target, under LQR. */
OUTLINE void follow_lqr(online *it)
{
    const problem *of = &it->problem;
    trajectory *at = &it->core.iterate;
    double deviation[NZ], next[NX];
    linearise_at_rest(it, of->centre, next);
    for (int i = 0; i < NX; i++) deviation[i] = it->core.start[i] - of->centre[i];
    at->periods = it->settings.horizon;
    for (int k = 0; k <= at->periods; k++) {
        regulate(of, deviation, at->z[k]);
        linear_value(of, at->z[k], at->p[k]);
        multiply(of->regulator.K, NU, deviation, deviation + NX);
        for (int j = 0; j < NU; j++) deviation[NX + j] *= -1;
        for (int i = 0; i < NX; i++)
            next[i] = dot(it->core.linearisation.expansions->jacobian[i], deviation, NZ);
        memcpy(deviation, next, sizeof next);
    }
}

/* Fill the iterate. LQR's run may ask too much of an unstable plant's inputs, and leave even the
 * linearised problem without a solution. So after a failure it takes turns with the plant's own. */
OUTLINE plan_quality choose_guess(online *it)
{
    newton *core = &it->core;
    wrap_about_target(it, core->start);
    const double surprise = it->last.is_warm ? measure_surprise(it) : INFINITY;
    if (it->last.restarts % 2) {
        roll_out(it, 0);
        return GUESSED;
    }
    if (!(surprise < STALE_SURPRISE)) {
        if (it->settings.has_law && follow_law(it)) return GUESSED;
        if (!(surprise < VOID_SURPRISE) || is_on_other_turn(it)) {
            follow_lqr(it);
            return GUESSED;
        }
    }
    copy_trajectory(&core->iterate, &it->plan);
    memcpy(core->iterate.z[0], core->start, sizeof core->start);
    return surprise < STALE_SURPRISE ? REFINED : GUESSED;
}

#endif
