/* Evaluating a path, and choosing how much of a Newton step to take.
 *
 * The line search lowers the augmented Lagrangian
 *     cost + sum of p[k] . defect[k] + penalty / 2 * sum of |defect[k]|^2
 * in z and p together, which unlike an exact penalty accepts full steps near a solution.
 * Every norm uses s->metric, so the iterates do not depend on the units of states or inputs.
 */
#ifndef OPTIHOLD_LINE_SEARCH_H
#define OPTIHOLD_LINE_SEARCH_H

#include "solver_state.h"

typedef struct {
    double cost, multiplied_defect, defect;
} merit;

/* What one run of Newton's method carries between its iterations. */
typedef struct {
    double tolerance, penalty, damping;
    double blend;            /* the last share of the curvature below 1 that gave a convex model */
    double length, size;     /* of the last step: the share taken, and relative to the trajectory */
    double extent, rounding; /* squared: the trajectory's size, and what its last digits hide */
    double end_value;        /* x' S x where the horizon last doubled */
    merit parts;
    int has_curvature, tail_is_settled;
    int patience, escapes, fruitless_extensions;
} newton_run;

/* The step's squared size, its slope in the cost, and the new costates times the defects. */
typedef struct {
    double squared, cost_slope, multiplied_defect;
} step_survey;

/* Evaluate the periods of a path from `first` on, with derivatives up to `order`. */
OUTLINE void evaluate(oh_solver *s, const path *at, int first, int order)
{
    const int count = at->periods - first;
    spend(s, count, order ? 1 : 0.25);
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
    double cost = end_cost(s, at->z[at->periods], unused);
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

OUTLINE step_survey survey_step(const oh_solver *s)
{
    const int N = s->now.periods;
    double squared[NZ] = {0}, slope = 0, multiplied = 0, end_slope[NX], defect[NX];
    for (int k = 0; k <= N; k++) {
        const double *dz = s->step.z[k], *target = arrival(s, k);
        UNROLL(16) for (int i = 0; i < NZ; i++) squared[i] += dz[i] * dz[i];
        EACH_STATE(i) defect[i] = target[i] - s->now.z[k][i];
        multiplied += dot(s->step.p[k], defect, NX);
        if (k < N) slope += wide_dot(s->expansions[k].gradient, dz, NZ);
    }
    end_cost(s, s->now.z[N], end_slope);
    slope += dot(end_slope, s->step.z[N], NX);
    return (step_survey){dot(squared, s->metric, NZ), slope, multiplied};
}

/* Set the least penalty that makes the step clearly one of descent. Returns the merit's slope. */
INLINE double choose_penalty(newton_run *run, step_survey step)
{
    const merit parts = run->parts;
    const double curvature = step.multiplied_defect - step.cost_slope;
    const double unpenalised = 2 * (step.multiplied_defect - parts.multiplied_defect) - curvature;
    run->penalty = larger(0.25 * run->penalty, fabs(parts.cost) / run->extent);
    if (parts.defect > 0)
        run->penalty = larger(run->penalty, (2 * unpenalised + fabs(curvature)) / parts.defect);
    return smaller(0, unpenalised - run->penalty * parts.defect);
}

/* Backtrack until the merit falls, move there, and evaluate to `next_order`.
 * Returns the share of the step taken, or 0. */
OUTLINE double search_line(oh_solver *s, newton_run *run, step_survey step, int next_order)
{
    const double slope = choose_penalty(run, step), before = merit_value(run->parts, run->penalty);
    const double noise = run->size < 1e-6 ? INFINITY : 1e-13 * fabs(run->parts.cost);
    /* With wild costates the merit can fall while the path comes apart; this forbids it. */
    const double widest = larger(run->parts.defect, 0.01 * run->extent);
    /* When the full step is likely, its derivatives will be needed anyway. */
    int order = run->length == 1 ? next_order : 0;
    for (double length = 1; length > 1e-7; order = 0) {
        take_step(s, length, &s->trial);
        evaluate(s, &s->trial, 0, order);
        const merit parts = measure(s, &s->trial);
        const double change = merit_value(parts, run->penalty) - before;
        if (isfinite(change) && change <= 0.01 * length * slope + noise && parts.defect <= widest) {
            const path left = s->now;
            s->now.z = s->trial.z, s->now.p = s->trial.p, s->now.cost = parts.cost;
            s->trial = left;
            run->parts = parts;
            run->has_curvature = next_order > 1;
            if (!order) evaluate(s, &s->now, 0, next_order);
            return length;
        }
        const double parabola = -0.5 * slope * length / (change - slope * length);
        length *= isfinite(parabola) ? larger(0.25, smaller(0.5, parabola)) : 0.25;
    }
    evaluate(s, &s->now, 0, 1 + run->has_curvature);
    return 0;
}

#endif
