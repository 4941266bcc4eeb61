/* The solver's core: Newton's method on all the nodes of a fixed horizon.
 *
 * It takes no memory of its own. Ask newton_lay_out for the size, place it, fill in `start` and
 * `iterate`, and then
 *     newton_begin;  while newton_direction gives CONTINUE: newton_advance;  newton_finish.
 */
#ifndef OPTIHOLD_NEWTON_H
#define OPTIHOLD_NEWTON_H

#include "bounded_step.h"
#include "line_search.h"

/* Whether a guess's costates are good enough for the true Hessian. */
typedef enum { COLD, WARM } warmth;

/* What one run of the method carries between its iterations. */
typedef struct {
    double tolerance, regularisation;
    double partial_share; /* the last share of the curvature below 1 that gave a convex model */
    hessian_model hessian; /* of the present step */
    direction step;
    double residual; /* the relative correction that will be left after it */
    derivatives known;
    int short_steps_left, saddle_escapes;
    int second_order; /* whether the exact Hessian has shown a minimum */
} newton_run;

typedef struct {
    const problem *problem;
    budget *account;
    double start[NX];
    trajectory iterate;
    terminal_cost terminal;
    linearisation linearisation;
    riccati riccati;
    line_search line_search;
    newton_run run;
} newton;

RARE void newton_lay_out(newton *it, arena *from)
{
    trajectory_lay_out(&it->iterate, from);
    linearisation_lay_out(&it->linearisation, it->problem, from);
    riccati_lay_out(&it->riccati, it->problem->bounded, from);
    line_search_lay_out(&it->line_search, from);
}

INLINE subproblem subproblem_of(const newton *it)
{
    return (subproblem){it->problem, it->start, &it->iterate, &it->linearisation, &it->terminal};
}

INLINE double cost_scale(const newton *it) { return it->line_search.terms.cost_scale; }

INLINE void evaluate(newton *it, int first, derivatives wanted)
{
    linearise(&it->linearisation, it->problem, &it->iterate, first, wanted, it->account);
}

/* Take in a change of the iterate's outcomes or terminal cost. Returns whether all is finite. */
OUTLINE int remeasure(newton *it)
{
    const subproblem sub = subproblem_of(it);
    it->line_search.terms = measure_merit(&sub);
    return isfinite(merit_value(it->line_search.terms, 1));
}

/* Take in a change of the iterate from period `first` on. Returns whether it is finite. */
OUTLINE int newton_resume(newton *it, int first, derivatives wanted)
{
    evaluate(it, first, it->run.known = wanted);
    it->run.step.size = 1; /* The steps so far say nothing of the new nodes. */
    return remeasure(it);
}

INLINE int newton_begin(newton *it, double tolerance, warmth guess)
{
    it->run = (newton_run){.tolerance = tolerance};
    it->run.short_steps_left = guess == WARM ? SHORT_STEPS_WARM : SHORT_STEPS_COLD;
    it->line_search.penalty = 0, it->line_search.length = 1;
    return newton_resume(it, 0, guess == WARM ? HESSIANS : JACOBIANS);
}

OUTLINE int find_step(newton *it, hessian_model with)
{
    const subproblem sub = subproblem_of(it);
    const bounded_programme qp = {&it->riccati, &sub, with, cost_scale(it), it->account};
    return solve_programme(&qp);
}

/* Find the step with as much of the true curvature as leaves the model convex. */
OUTLINE int find_convex_step(newton *it)
{
    newton_run *run = &it->run;
    run->hessian = (hessian_model){run->known == HESSIANS, run->regularisation};
    double *share = &run->hessian.curvature_share, *regularisation = &run->hessian.regularisation;
    for (int tries = 0; tries < CONVEXIFYING_SWEEPS; tries++) {
        if (find_step(it, run->hessian)) {
            if (run->known == HESSIANS && *share < 1) run->partial_share = *share;
            return 1;
        }
        /* First halfway back to the share that served last, then twice as far from 1 each time. */
        if (*share == 1) *share = smaller(MOST_PARTIAL_CURVATURE, (1 + run->partial_share) / 2);
        else if (2 * *share > 1) *share = 2 * *share - 1;
        else if (*share > 0) *share = *share > PARTIAL_CURVATURE_FROM ? LEAST_PARTIAL_CURVATURE : 0;
        else *regularisation = larger(FIRST_REGULARISATION, INDEFINITE_GROWTH * *regularisation);
    }
    return 0;
}

/* The squared norm of a step that rounding could cause. What each period adds to the states
 * builds up for as long as the closed loop remembers it. */
INLINE double squared_noise(const problem *of, int periods)
{
    const double memory = ROUNDING_MARGIN * smaller(periods, 1 + of->regulator.slowest_periods);
    double of_a_node = square(memory) * of->squared_rounding + DBL_MIN;
    for (int i = 0; i < NZ; i++)
        of_a_node += of->metric[i] * square(STORAGE_ROUNDING * of->centre[i]);
    return periods * of_a_node;
}

OUTLINE direction measure_direction(const newton *it)
{
    const subproblem sub = subproblem_of(it);
    direction step = {measure_step(&it->riccati, &sub)};
    step.squared_noise = squared_noise(it->problem, it->iterate.periods);
    step.squared_extent = squared_extent(it->problem, &it->iterate) + step.squared_noise;
    step.size = sqrt(step.measures.squared_norm / step.squared_extent);
    return step;
}

/* What is left to correct after the step. Where the sizes have begun to square, it can be
 * predicted; that spares an iteration whose only use is to confirm it. */
INLINE double predict_residual(const newton *it, double last_size)
{
    const double size = it->run.step.size;
    const int is_exact = it->run.hessian.curvature_share == 1 && it->problem->smooth
                         && !it->linearisation.starts_on_edge;
    if (!is_exact || it->line_search.length < 1 || last_size > QUADRATIC_RATE_SIZE) return size;
    return smaller(size, PREDICTION_MARGIN * size * size * larger(1, size / square(last_size)));
}

INLINE int is_stationary(newton *it, double last_size)
{
    newton_run *run = &it->run;
    if (run->known != HESSIANS || run->hessian.regularisation > 0) return 0;
    const double size = run->step.size;
    const int exact = run->hessian.curvature_share == 1, stagnant = size > STAGNATION * last_size;
    run->residual = predict_residual(it, last_size);
    const int at_noise = run->step.measures.squared_norm <= run->step.squared_noise
                         || (exact && stagnant && larger(size, last_size) < UNCHECKED_SIZE);
    const int near_saddle = !exact && size < SADDLE_SIZE && !it->problem->bounded
                            && it->riccati.indefinite.pivot <= 0;
    /* About an optimum on a kink the steps do not shrink, but they promise next to nothing. */
    const double negligible =
        smaller(KINK_TOLERANCES * run->tolerance, KINK_SHARE) * cost_scale(it);
    const int at_kink = !it->problem->smooth && stagnant && size < LOCAL_SIZE
                        && fabs(predicted_change(run->step.measures)) < negligible;
    return run->residual <= run->tolerance || at_noise || near_saddle || at_kink;
}

/* Beside CONTINUE and the statuses: the iterate has left a saddle point, and has no step yet. */
enum { LEFT_SADDLE = -3 };

RARE int leave_saddle(newton *it)
{
    if (it->run.saddle_escapes++ == SADDLE_ESCAPES) return OH_SADDLE;
    const subproblem sub = subproblem_of(it);
    follow_negative_curvature(&it->riccati, &sub);
    const double size = SADDLE_REACH * square(it->run.saddle_escapes);
    const double norm = measure_step(&it->riccati, &sub).squared_norm;
    take_step(&it->riccati, it->problem, &it->iterate,
              size * sqrt(it->run.step.squared_extent / norm), &it->iterate);
    return newton_resume(it, 0, HESSIANS) ? LEFT_SADDLE : OH_SADDLE;
}

/* At a stationary point whose step came from a convexified model, ask the exact one. */
RARE int test_second_order(newton *it)
{
    const subproblem sub = subproblem_of(it);
    read_active_set(&it->riccati, &sub);
    it->run.second_order = sweep(&it->riccati, &sub, EXACT_HESSIAN, NULL);
    /* With a NaN pivot there is no second derivative to judge by. */
    if (!it->run.second_order && it->riccati.indefinite.pivot <= 0) return leave_saddle(it);
    return find_step(it, it->run.hessian) ? OH_CONVERGED : OH_STALLED;
}

/* Find the next step. OH_CONVERGED means that it is the last; CONTINUE that more will follow. */
OUTLINE int newton_direction(newton *it)
{
    newton_run *run = &it->run;
    const double last_size = run->step.size;
    if (!find_convex_step(it)) return OH_NOT_FINITE;
    run->step = measure_direction(it);
    if (!isfinite(run->step.size + predicted_change(run->step.measures))) return OH_NOT_FINITE;
    if (!is_stationary(it, last_size)) return CONTINUE;
    run->second_order = run->hessian.curvature_share == 1;
    return run->second_order ? OH_CONVERGED : test_second_order(it);
}

/* Move along the step, and adapt the regularisation as Levenberg and Marquardt do. */
OUTLINE int newton_advance(newton *it)
{
    newton_run *run = &it->run;
    const subproblem sub = subproblem_of(it);
    const double size = run->step.size;
    /* Far from a solution the costates are poor, and Gauss-Newton is both cheaper and better. */
    const int is_near = size < CURVATURE_SIZE || it->account->iterations > GAUSS_NEWTON_ITERATIONS;
    const derivatives wanted = is_near ? HESSIANS : JACOBIANS;
    if (backtrack(&it->line_search, &sub, &it->riccati, &run->step, &it->iterate,
                  &it->linearisation, wanted, it->account))
        run->known = wanted;
    else
        evaluate(it, 0, run->known);

    const double length = it->line_search.length, now = run->regularisation;
    const double least = LEAST_REGULARISATION * cost_scale(it) / run->step.squared_extent;
    if (length < SHORT_LENGTH) {
        if (--run->short_steps_left < 0) return OH_STALLED;
        const double growth = length > 0 ? SHORT_STEP_GROWTH : FAILED_STEP_GROWTH;
        if (size > LOCAL_SIZE) run->regularisation = larger(least, growth * now);
    } else if (length == 1) {
        const int is_needed = now > REGULARISATION_CUTOFF * least && size > LOCAL_SIZE;
        run->regularisation = is_needed ? REGULARISATION_DECAY * now : 0;
    }
    return CONTINUE;
}

/* After OH_CONVERGED: the cost of the solution. */
INLINE double optimal_cost(const newton *it)
{
    return it->line_search.terms.cost + predicted_change(it->run.step.measures);
}

/* After OH_CONVERGED: take the last step, which leaves the linearisation behind. */
INLINE void newton_finish(newton *it)
{
    take_step(&it->riccati, it->problem, &it->iterate, 1, &it->iterate);
}

#endif
