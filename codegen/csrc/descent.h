/* A way to a solution from far off: differential dynamic programming.
 *
 * Far from a solution the linearised plant may need huge inputs to close a guess's gaps, or under
 * bounds be unable to, and Newton's step is useless. Here every iterate is a true run of the
 * plant under the last sweep's feedback, so there are no gaps and the cost only falls. A rising
 * weight on the end cost draws the run to the equilibrium, and then Newton's method takes over.
 */
#ifndef OPTIHOLD_DESCENT_H
#define OPTIHOLD_DESCENT_H

#include "newton.h"

/* The inputs of node k at the state in z, with a share of the policy's feedforward. */
INLINE void apply_policy(const oh_solver *s, int k, double length, double *z)
{
    const policy *at = s->policies + k;
    double dz[NZ];
    EACH_STATE(i) dz[i] = z[i] - s->now.z[k][i];
    EACH_INPUT(j) {
        const double u = s->now.z[k][NX + j];
        const int side = s->bounded ? s->bounds[k][j].side : 0;
        const double slope = length * at->slope[j] + dot(at->row[j], dz, NX + j);
        const double change =
            side ? length * change_to_bound(s, k, j) : -slope * at->inverse_pivot[j];
        z[NX + j] = within_bounds(s, j, side && length == 1 ? side * INFINITY : u + change);
        dz[NX + j] = z[NX + j] - u;
    }
}

/* Run the policies with ROLLOUTS lengths side by side, from `longest` down by halves. If the
 * cheapest run costs less than `to_beat`, move there and return its length; else return 0. */
OUTLINE double roll_out(oh_solver *s, double longest, double to_beat)
{
    const int N = s->now.periods;
    double cost[ROLLOUTS] = {0}, unused[NX];
    outcome outcomes[ROLLOUTS];
    spend(s, N, 1);
    for (int r = 0; r < ROLLOUTS; r++) memcpy(s->rollouts[0][r], s->start, sizeof s->start);
    for (int k = 0; k < N; k++) {
        for (int r = 0; r < ROLLOUTS; r++)
            apply_policy(s, k, longest / (1 << r), s->rollouts[k][r]);
        oh_period_outcomes(s->period, s->steps, ROLLOUTS, s->rollouts[k][0], outcomes);
        for (int r = 0; r < ROLLOUTS; r++) {
            EACH_STATE(i) s->rollouts[k + 1][r][i] = outcomes[r].next[i];
            cost[r] += outcomes[r].cost;
        }
    }
    int chosen = -1;
    for (int r = 0; r < ROLLOUTS; r++) {
        cost[r] += s->end_weight * linear_value(s, outcomes[r].next, unused);
        if (cost[r] < to_beat) to_beat = cost[r], chosen = r;
    }
    if (chosen < 0) return 0;
    for (int k = 0; k <= N; k++) {
        memcpy(s->now.z[k], s->rollouts[k][chosen], (k < N ? NZ : NX) * sizeof(double));
        memcpy(s->now.p[k], s->policies[k].s, sizeof *s->now.p);
    }
    s->now.cost = to_beat;
    return longest / (1 << chosen);
}

/* Run the plant on from node `first`, under the LQR law or with the inputs that s->now holds.
 * Returns the cost of that part, its end included. */
OUTLINE double run_on(oh_solver *s, int first, int regulated)
{
    double cost = 0, deviation[NX];
    for (int k = first; k < s->now.periods; k++) {
        EACH_STATE(i) deviation[i] = s->now.z[k][i] - s->centre[i];
        if (regulated) regulate(s, deviation, s->now.z[k]);
        oh_period_outcomes(s->period, s->steps, 1, s->now.z[k], s->outcomes + k);
        memcpy(s->now.z[k + 1], s->outcomes[k].next, sizeof s->outcomes[k].next);
        cost += s->outcomes[k].cost;
    }
    return cost + linear_value(s, s->now.z[s->now.periods], deviation);
}

/* Add half as many periods again, under LQR or with the input at rest, whichever is cheaper. */
RARE int run_longer(oh_solver *s)
{
    const int N = s->now.periods, periods = (int)smaller(s->options->max_horizon, 1.5 * N + 4);
    if (periods == N) return OH_HORIZON_LIMIT;
    if (!reserve(s, periods)) return OH_OUT_OF_MEMORY;
    s->now.periods = periods;
    const double regulated = run_on(s, N, 1);
    for (int k = N; k <= periods; k++) EACH_INPUT(j) s->now.z[k][NX + j] = s->centre[NX + j];
    memset(s->now.p + N + 1, 0, (size_t)(periods - N) * sizeof *s->now.p);
    if (!(run_on(s, N, 0) < regulated) && isfinite(regulated)) run_on(s, N, 1);
    return CONTINUE;
}

/* Lower the cost at the present end weight, roughly. `length` is that of the last step. */
RARE int descend_at_weight(oh_solver *s, double *length, double *damping, int *iterations_left)
{
    for (int count = 0, slow = 0; count < 30 && slow < 2; count++) {
        if (--*iterations_left < 0 || s->work_left <= 0) return OH_ITERATION_LIMIT;
        if (!begin_iteration(s)) return OH_INTERRUPTED;
        /* The costates lag a step behind, so the curvature helps only while steps go well. */
        model with = {*length > 0.2 && count > 1, *damping};
        evaluate(s, &s->now, 0, with.blend > 0 ? 2 : 1);
        if (count == 0) s->now.cost = measure(s, &s->now).cost;
        for (int tries = 0; !sweep(s, with); tries++) {
            if (tries == 16) return OH_NOT_FINITE;
            if (with.blend > 0) with.blend -= 0.5;
            else with.damping = larger(1e-4, 10 * with.damping);
        }
        const double before = s->now.cost;
        double longest = *length > 0.2 || *length == 0 ? 1 : 4 * *length;
        while (!(*length = roll_out(s, longest, before)) && longest > 0.01)
            longest /= 1 << ROLLOUTS;

        const double least = 0.01 * before / squared_extent(s, &s->now);
        if (*length < 0.1) *damping = larger(least, 4 * *damping);
        else if (*length >= 0.5) *damping = *damping > 0.1 * least ? 0.25 * *damping : 0;
        slow = before - s->now.cost < 0.003 * before ? slow + 1 : 0;
    }
    return CONTINUE;
}

/* Raise the end weight, and the horizon when that is not enough, until s->now arrives. */
RARE int pull_in(oh_solver *s)
{
    double length = 1, damping = 0, weight = 0, unused[NX];
    int iterations_left = s->options->max_iterations, status = CONTINUE, was_near = 0;
    while (status == CONTINUE) {
        evaluate(s, &s->now, 0, 0);
        s->end_weight = 0;
        const double running = measure(s, &s->now).cost;
        const double end = linear_value(s, s->now.z[s->now.periods], unused);
        const int near = end <= 0.003 * running && end < s->regulator.unsaturated_level;
        if (!isfinite(running + end)) return OH_NOT_FINITE;
        if (weight > 0 && has_answer(s) && running > 2 * s->best.cost) return OUTDONE;
        if (near && was_near) return ARRIVED;

        was_near = near;
        const int out_of_time = !near && weight * end > 2 * running;
        weight = near || out_of_time ? 0 : larger(5 * weight, 0.1 * running / end);
        /* Once near, time to spare and the true end cost let the run relax to its own pace. */
        if (near || out_of_time) status = run_longer(s);
        s->end_weight = near ? 1 : weight;
        if (status == CONTINUE && !out_of_time)
            status = descend_at_weight(s, &length, &damping, &iterations_left);
    }
    return status == OH_ITERATION_LIMIT && !was_near ? OH_UNREACHABLE : status;
}

/* Solve roughly from s->now. If that has gaps, the first run tracks it by feedback. */
RARE int descend(oh_solver *s, int has_gaps)
{
    s->stagewise = 1;
    forget_tail(&s->now);
    if (has_gaps) evaluate(s, &s->now, 0, 1);
    if (has_gaps && !(sweep(s, GAUSS_NEWTON) && roll_out(s, 1, INFINITY))) run_on(s, 0, 0);
    const int status = pull_in(s);
    s->stagewise = 0, s->end_weight = 1;
    return status == ARRIVED ? newton(s, ROUGH, s->options->max_iterations, WARM) : status;
}

#endif
