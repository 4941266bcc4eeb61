/* Newton's method on all the nodes of the Hamiltonian system, from the guess in s->now.
 *
 * The line search lowers the augmented Lagrangian
 *     cost + Σ p[k] . defect[k] + penalty / 2 * Σ |defect[k]|^2
 * in z and p together, which unlike an exact penalty accepts full steps near a solution.
 * Every norm uses s->metric, so the iterates do not depend on the units of states or inputs.
 */
#ifndef OPTIHOLD_NEWTON_H
#define OPTIHOLD_NEWTON_H

#include "bounded_step.h"
#include "horizon.h"

#define CONTINUE (-1)
#define KNOWN_OPTIMUM (-2) /* The iterates are closing in on s->best. */

/* What one run of Newton's method carries between its iterations. */
typedef struct {
    double tolerance, penalty, damping, blend;
    double length, size; /* of the last step: the share taken, and relative to the trajectory */
    merit parts;
    int has_curvature;
    int escapes, fruitless_extensions;
    double end_value;
} newton_run;

/* Evaluate the periods of a path from `first` on, with derivatives up to `order`. */
OUTLINE void evaluate(oh_solver *s, const path *at, int first, int order)
{
    const int count = at->periods - first;
    s->work_left -= order ? count : 0.25 * count;
    s->unpolled_work += 1 + count * (NZ + s->steps) / 16 * NZ;
    if (order)
        oh_period_expansions(s->period, count, at->z[first], order > 1 ? at->p[first + 1] : NULL,
                             s->outcomes + first, s->expansions + first,
                             s->constant_cost_hessian ? NULL : s->gauss_newton + first);
    else
        oh_period_outcomes(s->period, s->steps, count, at->z[first], s->outcomes + first);
}

OUTLINE merit measure(const oh_solver *s, const path *at)
{
    double multiplied[NX] = {0}, squared[NX] = {0}, unused[NX];
    double cost = linear_value(s, at->z[at->periods], unused);
    for (int k = 0; k <= at->periods; k++) {
        const double *target = arrival(s, k);
        if (k) cost += s->outcomes[k - 1].cost;
        EACH_STATE(i) {
            const double defect = target[i] - at->z[k][i];
            multiplied[i] += at->p[k][i] * defect, squared[i] += defect * defect;
        }
    }
    merit parts = {cost, 0, dot(squared, s->metric, NX)};
    EACH_STATE(i) parts.multiplied_defect += multiplied[i];
    return parts;
}

INLINE double merit_value(merit parts, double penalty)
{
    return parts.cost + parts.multiplied_defect + 0.5 * penalty * parts.defect;
}

/* Evaluate s->now from period `first` on. Returns whether it is finite. */
OUTLINE int refresh(oh_solver *s, newton_run *run, int first, int order)
{
    evaluate(s, &s->now, first, order);
    run->has_curvature = order > 1 && (first == 0 || run->has_curvature);
    run->parts = measure(s, &s->now);
    s->now.cost = run->parts.cost;
    return isfinite(merit_value(run->parts, 1));
}

/* to = s->now + length * s->step. */
OUTLINE void take_step(const oh_solver *s, double length, path *to)
{
    const int N = to->periods = s->now.periods;
    const double *z = s->now.z[0], *dz = s->step.z[0], *p = s->now.p[0], *new_p = s->step.p[0];
    double *to_z = to->z[0], *to_p = to->p[0];
    int e = 0;
    for (; e + LANES <= (N + 1) * NZ; e += LANES)
        lane_store(to_z + e, lane_load(z + e) + length * lane_load(dz + e));
    for (; e < (N + 1) * NZ; e++) to_z[e] = z[e] + length * dz[e];
    for (e = 0; e + LANES <= (N + 1) * NX; e += LANES)
        lane_store(to_p + e, (1 - length) * lane_load(p + e) + length * lane_load(new_p + e));
    for (; e < (N + 1) * NX; e++) to_p[e] = (1 - length) * p[e] + length * new_p[e];
    if (!s->bounded) return;
    EACH_BOUND(k, j) { /* A full step lands on a bound exactly, not to within rounding. */
        const int side = length == 1 ? s->bounds[k][j].side : 0;
        to->z[k][NX + j] = within_bounds(s, j, side ? side * INFINITY : to->z[k][NX + j]);
    }
}

/* The step's squared size, its slope in the cost, and the new costates times the defects. */
OUTLINE double survey_step(const oh_solver *s, double *cost_slope, double *multiplied_defect)
{
    const int N = s->now.periods;
    double squared[NZ] = {0}, slope = 0, multiplied = 0, end_slope[NX], defect[NX];
    for (int k = 0; k <= N; k++) {
        const double *dz = s->step.z[k], *target = arrival(s, k);
        UNROLL(16) for (int i = 0; i < NZ; i++) squared[i] += dz[i] * dz[i];
        EACH_STATE(i) defect[i] = target[i] - s->now.z[k][i];
        multiplied += dot(s->step.p[k], defect, NX);
        if (k < N) slope += dot(s->expansions[k].gradient, dz, NZ);
    }
    linear_value(s, s->now.z[N], end_slope);
    *cost_slope = slope + dot(end_slope, s->step.z[N], NX);
    *multiplied_defect = multiplied;
    return dot(squared, s->metric, NZ);
}

/* Backtrack until the merit falls, and move there. Returns the share of the step taken, or 0. */
OUTLINE double search_line(oh_solver *s, newton_run *run, double slope, int next_order)
{
    const double before = merit_value(run->parts, run->penalty);
    const double rounding = 1e-13 * fabs(run->parts.cost);
    /* When the full step is likely, its derivatives will be needed anyway. */
    int order = run->length == 1 ? next_order : 0;
    for (double length = 1; length > 1e-7; order = 0) {
        take_step(s, length, &s->trial);
        evaluate(s, &s->trial, 0, order);
        const merit parts = measure(s, &s->trial);
        const double change = merit_value(parts, run->penalty) - before;
        if (isfinite(change) && (change <= TUNE(1, 0.01) * length * slope + rounding || run->size < 1e-6)) {
            const path left = s->now;
            s->now = s->trial, s->trial = left;
            s->now.cost = parts.cost;
            run->parts = parts;
            run->has_curvature = next_order > 1;
            if (!order) evaluate(s, &s->now, 0, next_order);
            return length;
        }
        const double parabola = -0.5 * slope * length / (change - slope * length);
        length *= isfinite(parabola) ? larger(TUNE(2, 0.25), smaller(0.5, parabola)) : 0.25;
    }
    evaluate(s, &s->now, 0, 1 + run->has_curvature);
    return 0;
}

/* Find the step with as much of the true curvature as leaves the model convex. */
OUTLINE int find_convex_step(oh_solver *s, newton_run *run, model *with)
{
    *with = (model){run->has_curvature ? 1 : 0, run->damping};
    for (int tries = 0; tries < 16; tries++) {
        if (find_step(s, *with)) {
            if (run->has_curvature && with->blend < 1) run->blend = with->blend;
            return 1;
        }
        if (with->blend == 1) with->blend = smaller(TUNE(3, 0.9), 0.5 + 0.5 * run->blend);
        else if (with->blend > 0) with->blend = with->blend > TUNE(4, 0.4) ? 2 * with->blend - 1 + (with->blend <= 0.5 ? 0.25 : 0) : 0;
        else with->damping = larger(1e-4, 10 * with->damping);
    }
    return 0;
}

/* At a stationary point that the exact sweep rejects, slide off along the negative curvature. */
RARE int leave_saddle(oh_solver *s, newton_run *run, double extent)
{
    if (run->escapes++ == 6) return OH_SADDLE;
    double unused;
    follow_negative_curvature(s);
    memcpy(s->step.p, s->now.p, (size_t)(s->now.periods + 1) * sizeof *s->now.p);
    const double reach = 0.02 * run->escapes * run->escapes;
    take_step(s, reach * sqrt(extent / survey_step(s, &unused, &unused)), &s->now);
    run->size = 1;
    return refresh(s, run, 0, 2) ? CONTINUE : OH_SADDLE;
}

OUTLINE int lengthen(oh_solver *s, newton_run *run, int missing)
{
    const int N = s->now.periods, limit = s->options->max_horizon;
    double deviation[NX];
    const double value = linear_value(s, s->now.z[N], deviation);
    if (missing >= N) {
        run->fruitless_extensions = value > 0.98 * run->end_value ? run->fruitless_extensions + 1 : 0;
        run->end_value = value;
    }
    if (run->fruitless_extensions > 4) return OH_UNREACHABLE;
    if (N >= limit) return OH_HORIZON_LIMIT;
    const int periods = (int)smaller(limit, ROUND_UP(N + missing, 4));
    if (!reserve(s, periods)) return OH_OUT_OF_MEMORY;
    last_deviation(s, deviation);
    while (s->now.periods < periods) append_linear_period(s, deviation);
    return refresh(s, run, N, 1 + run->has_curvature) ? CONTINUE : OH_NOT_FINITE;
}

OUTLINE double squared_distance(const oh_solver *s, const path *a, const path *b)
{
    double sum = 0;
    for (int k = 0; k < a->periods && k < b->periods; k++)
        for (int i = 0; i < NZ; i++)
            sum += s->metric[i] * (a->z[k][i] - b->z[k][i]) * (a->z[k][i] - b->z[k][i]);
    return sum;
}

/* The step is negligible: finish, unless this is a saddle or the horizon is too short. */
OUTLINE int conclude(oh_solver *s, newton_run *run, model with, double extent, double rounding)
{
    int second_order = with.blend == 1 && with.damping == 0;
    if (!second_order) {
        if (s->bounded) read_sides(s);
        second_order = sweep(s, EXACT);
        /* With a NaN pivot there is no second derivative to judge by. */
        if (!second_order && s->indefinite_pivot <= 0) return leave_saddle(s, run, extent);
        if (!find_step(s, with)) return OH_STALLED;
    }
    const int missing = missing_periods(s, run->tolerance, rounding / run->tolerance);
    if (missing) return lengthen(s, run, missing);
    s->now.second_order = second_order;
    s->now.residual = run->size;
    s->now.cost = run->parts.cost + run->parts.multiplied_defect + s->now.tail_correction;
    return OH_CONVERGED;
}

OUTLINE int iterate(oh_solver *s, newton_run *run)
{
    model with;
    if (!find_convex_step(s, run, &with)) return OH_NOT_FINITE;
    double cost_slope, new_multiplied;
    const double squared_step = survey_step(s, &cost_slope, &new_multiplied);
    /* Deviations from a large equilibrium cannot be finer than its last digits. */
    double rounding = DBL_MIN;
    for (int i = 0; i < NZ; i++) rounding += 1e-28 * s->metric[i] * s->centre[i] * s->centre[i];
    rounding *= s->now.periods;
    const double extent = squared_extent(s, &s->now) + rounding / (run->tolerance * run->tolerance);
    const double last_size = run->size;
    run->size = sqrt(squared_step / extent);
    if (!isfinite(run->size + cost_slope + new_multiplied)) return OH_NOT_FINITE;
#ifdef TRACE
    printf("it %3d N %4d cost %.9g defect %.2g size %.2g blend %.2g damp %.2g pen %.2g last length %.2g\n", s->iterations, s->now.periods, run->parts.cost, sqrt(run->parts.defect / extent), run->size, with.blend, with.damping, run->penalty, run->length);
#endif

    const int exact = with.blend == 1 && with.damping == 0;
    const int at_noise = exact && run->size < 1e-6 && run->size > 0.5 * last_size && last_size < 1e-6;
    const int near_saddle = run->has_curvature && with.blend < 1 && run->size < 1e-4 && !s->bounded && s->indefinite_pivot <= 0;
    if (run->has_curvature && with.damping == 0 && (run->size <= run->tolerance || at_noise || near_saddle)) {
        return conclude(s, run, with, extent, rounding);
    }
    if (s->best.periods && run->size < 0.1 && squared_distance(s, &s->now, &s->best) < 4e-4 * extent)
        return KNOWN_OPTIMUM;

    /* The least penalty that makes the step clearly a descent direction. */
    const merit parts = run->parts;
    const double curvature = new_multiplied - cost_slope;
    const double unpenalised = 2 * (new_multiplied - parts.multiplied_defect) - curvature;
    run->penalty = larger(TUNE(5, 0.25) * run->penalty, TUNE(6, 1) * fabs(parts.cost) / extent);
    if (parts.defect > 0)
        run->penalty = larger(run->penalty, (2 * unpenalised + fabs(curvature)) / parts.defect);
    const double slope = smaller(0, unpenalised - run->penalty * parts.defect);

    const int next_order = run->size < TUNE(7, 0.3) || s->iterations > TUNE(8, 3) ? 2 : 1;
    run->length = search_line(s, run, slope, next_order);
    if (run->length == 0 && run->damping > 1e4) return OH_STALLED;
    if (run->length < TUNE(9, 0.1)) run->damping = larger(TUNE(10, 1e-3) * fabs(parts.cost) / extent, (run->length > 0 ? 4 : 100) * run->damping);
    else if (run->length == 1) run->damping = run->damping * extent > 1e-4 * fabs(parts.cost) ? 0.2 * run->damping : 0;

    if (run->length < 1 || run->size > TUNE(11, 0.1) || run->size < 1e-4) return CONTINUE;
    const int missing = missing_periods(s, run->tolerance, rounding / run->tolerance);
    return missing ? lengthen(s, run, missing) : CONTINUE;
}

/* `warm` says that the guess's costates are good enough for the true Hessian. */
OUTLINE int newton(oh_solver *s, double tolerance, int iteration_limit, int warm)
{
    newton_run run = {.tolerance = tolerance, .length = 1, .size = 1, .end_value = INFINITY};
    if (!refresh(s, &run, 0, 1 + warm)) return OH_NOT_FINITE;
    for (int count = 0; count < iteration_limit && s->work_left > 0; count++) {
        if (s->unpolled_work > 20000) {
            s->unpolled_work = 0;
            if (s->options->interrupted(s->options->interrupt_context)) return OH_INTERRUPTED;
        }
        s->iterations++;
        const int status = iterate(s, &run);
        if (status != CONTINUE) return status;
    }
    return run.fruitless_extensions > 1 ? OH_UNREACHABLE : OH_ITERATION_LIMIT;
}

#endif
