/* Newton's method on all the nodes of the Hamiltonian system, from the guess in s->now. */
#ifndef OPTIHOLD_NEWTON_H
#define OPTIHOLD_NEWTON_H

#include "bounded_step.h"
#include "horizon.h"
#include "line_search.h"

/* Whether a guess's costates are good enough for the true Hessian. */
enum { COLD, WARM };

/* Find the step with as much of the true curvature as leaves the model convex. */
OUTLINE int find_convex_step(oh_solver *s, newton_run *run, model *with)
{
    *with = (model){run->has_curvature, run->damping};
    for (int tries = 0; tries < 16; tries++) {
        if (find_step(s, *with)) {
            if (run->has_curvature && with->blend < 1) run->blend = with->blend;
            return 1;
        }
        if (with->blend == 1) with->blend = smaller(0.9, 0.5 + 0.5 * run->blend);
        else if (with->blend > 0.5) with->blend = 2 * with->blend - 1;
        else if (with->blend > 0) with->blend = with->blend > 0.4 ? 0.25 : 0;
        else with->damping = larger(1e-4, 10 * with->damping);
    }
    return 0;
}

/* At a stationary point that the exact sweep rejects, slide off along the negative curvature. */
RARE int leave_saddle(oh_solver *s, newton_run *run)
{
    if (run->escapes++ == 6) return OH_SADDLE;
    follow_negative_curvature(s);
    memcpy(s->step.p, s->now.p, (size_t)(s->now.periods + 1) * sizeof *s->now.p);
    const double reach = 0.02 * run->escapes * run->escapes;
    take_step(s, reach * sqrt(run->extent / survey_step(s).squared), &s->now);
    run->size = 1, run->tail_is_settled = 0;
    return refresh(s, run, 0, 2) ? CONTINUE : OH_SADDLE;
}

/* Add the periods that the tail calls for. Returns OH_CONVERGED when it calls for none. */
OUTLINE int lengthen(oh_solver *s, newton_run *run)
{
    const int N = s->now.periods, limit = s->options->max_horizon;
    const int corrected = s->now.tail_offset != 0;
    const int missing = missing_periods(s, run->tolerance, run->rounding / run->tolerance);
    if (!missing) {
        if (corrected || s->now.tail_offset != 0) run->parts = measure(s, &s->now);
        return OH_CONVERGED;
    }
    double deviation[NX];
    if (missing >= N) {
        const double value = linear_value(s, s->now.z[N], deviation);
        const int no_nearer = value > 0.98 * run->end_value;
        run->fruitless_extensions = no_nearer ? run->fruitless_extensions + 1 : 0;
        run->end_value = value;
    }
    if (run->fruitless_extensions > 4) return OH_UNREACHABLE;
    if (N >= limit) return OH_HORIZON_LIMIT;
    const int periods = (int)smaller(limit, ROUND_UP(N + missing, 4));
    if (!reserve(s, periods)) return OH_OUT_OF_MEMORY;
    last_deviation(s, deviation);
    while (s->now.periods < periods) append_linear_period(s, deviation);
    run->size = 1; /* The steps so far say nothing of the new nodes. */
    return refresh(s, run, N, 1 + run->has_curvature) ? CONTINUE : OH_NOT_FINITE;
}

/* Take a last full step, unless this is a saddle or the horizon is too short. */
OUTLINE int conclude(oh_solver *s, newton_run *run, model with, step_survey step, double residual)
{
    s->now.second_order = with.blend == 1;
    if (with.blend < 1) {
        if (s->bounded) read_sides(s);
        s->now.second_order = sweep(s, EXACT);
        /* With a NaN pivot there is no second derivative to judge by. */
        if (!s->now.second_order && s->indefinite_pivot <= 0) return leave_saddle(s, run);
        if (!find_step(s, with)) return OH_STALLED;
    }
    if (!run->tail_is_settled) {
        const int status = lengthen(s, run);
        if (status != OH_CONVERGED) return status;
        run->tail_is_settled = 1;
        if (s->now.tail_offset != 0) return CONTINUE; /* The step did not know of it. */
    }
    s->now.residual = residual;
    /* The quadratic model's minimum, which is right to third order in the step. */
    s->now.cost = run->parts.cost + 0.5 * (step.cost_slope + step.multiplied_defect);
    return OH_CONVERGED;
}

RARE int is_near_best(const oh_solver *s, double extent)
{
    double sum = 0;
    for (int k = 0; k < s->now.periods && k < s->best.periods; k++) {
        for (int i = 0; i < NZ; i++) {
            const double gap = s->now.z[k][i] - s->best.z[k][i];
            sum += s->metric[i] * gap * gap;
        }
    }
    return sum < 4e-4 * extent;
}

/* What is left to correct after a step of this size. Where the sizes have begun to square, it can
 * be foreseen, with a margin of ten; that spares an iteration whose only use is to confirm it. */
INLINE double residual_after(const oh_solver *s, const newton_run *run, double last_size)
{
    const double size = run->size;
    if (!s->smooth || run->length < 1 || last_size > 0.1) return size;
    return smaller(size, 10 * size * size * larger(1, size / (last_size * last_size)));
}

OUTLINE int iterate(oh_solver *s, newton_run *run)
{
    model with;
    if (!find_convex_step(s, run, &with)) return OH_NOT_FINITE;
    const step_survey step = survey_step(s);
    const double last_size = run->size, tolerance = run->tolerance;
    run->rounding = s->squared_resolution * s->now.periods;
    run->extent = squared_extent(s, &s->now) + run->rounding / (tolerance * tolerance);
    const double size = run->size = sqrt(step.squared / run->extent);
    if (!isfinite(size + step.cost_slope + step.multiplied_defect)) return OH_NOT_FINITE;

    if (run->has_curvature && with.damping == 0) {
        const int exact = with.blend == 1;
        const double residual = exact ? residual_after(s, run, last_size) : size;
        const int at_noise = exact && larger(size, last_size) < 1e-6 && size > 0.5 * last_size;
        const int near_saddle = !exact && size < 1e-4 && !s->bounded && s->indefinite_pivot <= 0;
        /* About an optimum on a kink the steps do not shrink, but they promise next to nothing. */
        const double promise = 0.5 * (step.cost_slope + step.multiplied_defect);
        const int at_kink = !s->smooth && size < 1e-3 && size > 0.5 * last_size
                            && fabs(promise) < smaller(30 * tolerance, 1e-4) * run->parts.cost;
        if (residual <= tolerance || at_noise || near_saddle || at_kink)
            return conclude(s, run, with, step, residual);
    }
    if (s->best.periods && size < 0.1 && is_near_best(s, run->extent)) return OUTDONE;

    /* Far from a solution the costates are poor, and Gauss-Newton is both cheaper and better. */
    run->length = search_line(s, run, step, size < 0.5 || s->iterations > 3 ? 2 : 1);
    const double least_damping = 1e-3 * fabs(run->parts.cost) / run->extent;
    if (run->length < 0.1) {
        if (--run->patience < 0) return OH_STALLED;
        if (size > 1e-3)
            run->damping = larger(least_damping, (run->length > 0 ? 4 : 100) * run->damping);
    } else if (run->length == 1) {
        run->damping = run->damping > 0.1 * least_damping && size > 1e-3 ? 0.2 * run->damping : 0;
    }

    /* Periods that are added early converge along with the rest. */
    run->tail_is_settled &= size < 1e-3;
    if (run->length < 1 || size > 0.3 || run->tail_is_settled) return CONTINUE;
    const int status = lengthen(s, run);
    run->tail_is_settled = status == OH_CONVERGED && size < 5e-3 && with.blend == 1;
    return status == OH_CONVERGED ? CONTINUE : status;
}

/* On OH_CONVERGED, s->now + s->step is the solution and s->now holds its cost. */
OUTLINE int newton(oh_solver *s, double tolerance, int iteration_limit, int warmth)
{
    newton_run run = {.tolerance = tolerance, .length = 1, .size = 1, .end_value = INFINITY};
    run.patience = warmth == WARM ? 24 : 6; /* Short steps to put up with. */
    forget_tail(&s->now);
    if (!refresh(s, &run, 0, warmth == WARM ? 2 : 1)) return OH_NOT_FINITE;
    for (int count = 0; count < iteration_limit && s->work_left > 0; count++) {
        if (!begin_iteration(s)) return OH_INTERRUPTED;
        const int status = iterate(s, &run);
        if (status != CONTINUE) return status;
    }
    return run.fruitless_extensions > 1 ? OH_UNREACHABLE : OH_ITERATION_LIMIT;
}

#endif
