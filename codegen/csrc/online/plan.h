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

/* Drop the period that has passed, and add one under LQR; or like the one before, if a limit held
 * that, since LQR would overrun it. The last node waits for the new period to be evaluated. */
OUTLINE void shift_plan(online *it)
{
    const size_t N = (size_t)it->plan.periods, width = (size_t)it->stage->inequalities.count;
    int is_held = 0;
    for (size_t i = 0; i < width; i++) is_held |= it->duals[(N - 1) * width + i] > 0;
    if (is_held) memcpy(it->plan.z[N] + NX, it->plan.z[N - 1] + NX, NU * sizeof(double));
    else complete_by_lqr(it, it->plan.z[N]);
    memmove(it->plan.z, it->plan.z + 1, N * sizeof *it->plan.z);
    memmove(it->plan.p, it->plan.p + 1, N * sizeof *it->plan.p);
    if (CONSTRAINED) memmove(it->duals, it->duals + width, (N - 1) * width * sizeof *it->duals);
}

/* How far the start and the target are from where the plan expected them, over the longest way that
 * there is still to go. */
typedef struct {
    double of_start, of_both;
} surprise;

/* If all is as planned, the start's angles take the plan's turns, which may be the long way. */
OUTLINE surprise measure_surprise(online *it)
{
    const problem *of = &it->problem;
    const double *planned = it->plan.z[0];
    double turned[NX], of_start = 0, of_target = 0;
    memcpy(turned, it->core.start, sizeof turned);
    EACH_PLANT_STATE(i) turned[i] = turned_towards(turned[i], planned[i], it->settings.periods[i]);
    for (int i = 0; i < NX; i++) {
        of_start += of->metric[i] * square(turned[i] - planned[i]);
        of_target += of->metric[i] * square(of->centre[i] - it->last.planned_target[i]);
    }
    double whole = squared_distance(of, turned);
    for (int k = 1; k < it->plan.periods; k += NODE_GROUP)
        whole = larger(whole, squared_distance(of, it->plan.z[k]));
    const surprise found = {sqrt(of_start / whole), sqrt((of_start + of_target) / whole)};
    if (found.of_both < STALE_SURPRISE) memcpy(it->core.start, turned, sizeof turned);
    return found;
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

typedef enum { BY_LAW, BY_LQR, BY_TARGET_INPUT } driver;

/* Make the iterate the plant's own run. */
OUTLINE void roll_out(online *it, driver by)
{
    const problem *of = &it->problem;
    trajectory *at = &it->core.iterate;
    hold_still(at, it->settings.horizon, of->centre);
    memcpy(at->z[0], it->core.start, sizeof it->core.start);
    for (int k = 0; k < at->periods; k++) {
        stage_outcome reached;
        if (by == BY_LAW) ask_law(it, k, at->z[k] + NX);
        if (by == BY_LQR) complete_by_lqr(it, at->z[k]);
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

/* The same. Returns whether that run approaches the target. */
OUTLINE int approaches(online *it, driver by)
{
    double unused[NX];
    const double before = linear_value(&it->problem, it->core.start, unused);
    roll_out(it, by);
    if (linear_value(&it->problem, it->core.iterate.z[it->settings.horizon], unused) < before)
        return 1;
    wrap_about_target(it, it->core.start);
    return 0;
}

/* Make the iterate the run of the plant that is linearised at the target, under LQR. Returns
 * whether its inputs keep their bounds. */
OUTLINE int follow_linear_loop(online *it)
{
    const problem *of = &it->problem;
    trajectory *at = &it->core.iterate;
    double deviation[NZ], next[NX];
    int is_within = 1;
    linearise_at_rest(it, of->centre, next);
    for (int i = 0; i < NX; i++) deviation[i] = it->core.start[i] - of->centre[i];
    at->periods = it->settings.horizon;
    for (int k = 0; k <= at->periods; k++) {
        regulate(of, deviation, at->z[k]);
        linear_value(of, at->z[k], at->p[k]);
        multiply(of->regulator.K, NU, deviation, deviation + NX);
        for (int j = 0; j < NU; j++) {
            deviation[NX + j] *= -1;
            is_within &= !side_of(of, j, at->z[k][NX + j]);
        }
        for (int i = 0; i < NX; i++)
            next[i] = dot(it->core.linearisation.expansions->jacobian[i], deviation, NZ);
        memcpy(deviation, next, sizeof next);
    }
    return is_within;
}

/* Guesses that owe nothing to the plan, in the order to try. */
enum { FROM_FEEDBACK, FROM_REST, FROM_FREE_MOTION, FRESH_GUESSES };

OUTLINE void guess_afresh(online *it, int kind)
{
    newton *core = &it->core;
    wrap_about_target(it, core->start);
    if (kind == FROM_FREE_MOTION) {
        /* The others may ask so much of an unstable plant that their step cannot be found. */
        roll_out(it, BY_TARGET_INPUT);
    } else if (kind == FROM_REST) {
        hold_still(&core->iterate, it->settings.horizon, it->problem.centre);
        memcpy(core->iterate.z[0], core->start, sizeof core->start);
    } else if (!follow_linear_loop(it) && !approaches(it, BY_LQR)) {
        follow_linear_loop(it);
    }
}

/* Fill the iterate. */
OUTLINE plan_quality choose_guess(online *it)
{
    newton *core = &it->core;
    wrap_about_target(it, core->start);
    const surprise by = it->last.is_warm ? measure_surprise(it) : (surprise){INFINITY, INFINITY};
    const int is_stale = !(by.of_both < STALE_SURPRISE);
    if (is_stale && !it->last.restarts && it->settings.has_law && approaches(it, BY_LAW))
        return GUESSED;
    if (is_stale && (!(by.of_start < VOID_SURPRISE) || is_on_other_turn(it))) {
        guess_afresh(it, it->last.restarts);
        return GUESSED;
    }
    copy_trajectory(&core->iterate, &it->plan);
    memcpy(core->iterate.z[0], core->start, sizeof core->start);
    return is_stale ? GUESSED : REFINED;
}

#endif
