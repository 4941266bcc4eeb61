/* A bounded number of Newton iterations on the plan, each with a bounded line search. */
#ifndef OPTIHOLD_REFINEMENT_H
#define OPTIHOLD_REFINEMENT_H

#include "limited_step.h"
#include "plan.h"

/* Linearise about the iterate, and find the step. Returns whether all of it is finite. */
OUTLINE int find_direction(online *it, derivatives wanted, int is_first)
{
    newton *core = &it->core;
    const int N = core->iterate.periods;
    const double last_step = is_first ? 0 : core->run.step.measures.squared_norm;
    it->account.sweeps_left = MOST_SWEEPS;
#if CONSTRAINED
    const subproblem sub = subproblem_of(core);
    memcpy(core->interior_point.dual, it->duals, dual_count(it) * sizeof *it->duals);
    if (wanted == HESSIANS) publish_multipliers(&core->interior_point, &sub, 0, 0);
#endif
    evaluate(core, 0, core->run.known = wanted);
    if (is_first)
        memcpy(core->iterate.z[N], core->linearisation.outcomes[N - 1].next, sizeof core->start);
    if (!measure_cost(core)) return 0;
    /* A guess that is in pieces says little of the cost. */
    merit_terms *terms = &core->line_search.terms;
    terms->cost_scale += terms->squared_defect;
#if CONSTRAINED
    if (!find_limited_step(core, it->duals, terms->squared_defect + last_step)) return 0;
#else
    if (!find_convex_step(core)) return 0;
#endif
    core->run.step = measure_direction(core);
    return isfinite(core->run.step.size + predicted_change(core->run.step.measures));
}

/* The longest share of the step that lowers the merit function enough, or 0. The function is that
 * of line_search.h, with an exact penalty on the limits in place of their barrier. */
OUTLINE double search_line(online *it)
{
    newton *core = &it->core;
    line_search *search = &core->line_search;
    direction along = core->run.step;
    subproblem sub = subproblem_of(core);
    double before = 0, length = 1;
#if CONSTRAINED
    interior_point *inside = &core->interior_point;
    before = priced_violation(core, it->duals, inside->now.side, NULL);
    along.measures.cost_slope +=
        priced_violation(core, it->duals, inside->now.excess, inside->now.slack) - before;
#endif
    const double slope = choose_penalty(search, &along), widest = widest_defect(search, &along);
    before += merit_value(search->terms, search->penalty, 0) + merit_rounding(search, &sub, &along);
    sub.about = &search->trial;
    for (int trial = 0; trial < MOST_TRIALS; trial++) {
        take_step(&core->riccati, core->problem, &core->iterate, length, &search->trial);
        linearise(&core->linearisation, core->problem, &search->trial, 0, VALUES, core->account);
        const merit_terms terms = measure_merit(&sub);
        double change = merit_value(terms, search->penalty, 0) - before;
#if CONSTRAINED
        read_sides(inside, &sub, 0, inside->trial.side);
        change += priced_violation(core, it->duals, inside->trial.side, NULL);
#endif
        if (change <= ARMIJO_FRACTION * length * slope && terms.squared_defect <= widest)
            return length;
        length *= shortening(slope, length, change);
    }
    return 0;
}

/* A symmetric start can lead to a saddle, which takes some iterations to get away from. */
INLINE int may_leave_saddle(const online *it, int iterations)
{
    const newton_run *run = &it->core.run;
    return run->known == HESSIANS && run->hessian.curvature_share < 1
           && run->step.size < LOCAL_SIZE && run->saddle_escapes < SADDLE_ESCAPES
           && iterations - it->account.iterations >= SADDLE_ITERATIONS;
}

/* Improve the iterate. Returns a status, or FAILED if no step could be taken. */
enum { FAILED = -1 };
OUTLINE int refine(online *it, int iterations, plan_quality guess)
{
    newton *core = &it->core;
    const direction *step = &core->run.step;
    const double trusted = iterations == 1 ? TRUSTED_SIZE : LOCAL_SIZE;
    derivatives wanted = guess == REFINED ? HESSIANS : JACOBIANS;
    int status = FAILED;
    core->run = (newton_run){.tolerance = SETTLED_STEP};
    core->line_search.penalty = 0;
    if (CONSTRAINED && guess != REFINED) memset(it->duals, 0, dual_count(it) * sizeof *it->duals);
    for (int is_first = 1; it->account.iterations < iterations; is_first = 0) {
        it->account.iterations++;
        if (!find_direction(it, wanted, is_first)) break;
        if (may_leave_saddle(it, iterations) && is_at_saddle(core)) {
            move_off_saddle(core);
            status = 0;
            continue;
        }
        const double length = core->line_search.length = step->size < trusted ? 1 : search_line(it);
        if (length > 0) {
            take_step(&core->riccati, core->problem, &core->iterate, length, &core->iterate);
            status = CONSTRAINED && step_gives_way(core) ? LIMIT_BROKEN : 0;
        }
        if (step->size < SETTLED_STEP || step->measures.squared_norm <= step->squared_noise) break;
        adapt_regularisation(core);
        wanted = derivatives_after_step(core);
    }
    return status;
}

/* What the iterate that has just been refined costs, or infinity if that is not known yet. */
OUTLINE double settled_cost(const online *it, int status)
{
    const newton *core = &it->core;
    if (status != 0 || !(core->run.step.size < LOCAL_SIZE)) return INFINITY;
    double cost = core->line_search.terms.cost + predicted_change(core->run.step.measures);
#if CONSTRAINED
    const interior_point *inside = &core->interior_point;
    EACH_ROW(inside, core->iterate.periods, e, i) {
        const double price = core->problem->inequalities->each[i].price;
        if (isfinite(price)) cost += price * larger(0, inside->now.side[e]);
    }
#endif
    return cost;
}

/* Spend what the first plan has left of its iterations on other guesses, unless it came so easily
 * that there is no sign of another optimum. Returns the status of the best. */
RARE int seek_better_plan(online *it, int status)
{
    const int budget = it->settings.startup_iterations;
    const size_t bytes = dual_count(it) * sizeof *it->duals;
    double best = settled_cost(it, status);
    if (it->account.iterations <= EASY_START) return status;
    for (int kind = FROM_REST; kind < FRESH_GUESSES && it->account.iterations < budget; kind++) {
        memcpy(it->spare_duals, it->duals, bytes);
        guess_afresh(it, kind);
        const double cost = settled_cost(it, refine(it, budget, GUESSED));
        /* Mirror images tie, and rounding must not choose between them. */
        if (cost + BETTER_PLAN * fabs(cost) < best) {
            copy_trajectory(&it->plan, &it->core.iterate);
            best = cost, status = 0;
        } else {
            memcpy(it->duals, it->spare_duals, bytes);
        }
    }
    return status;
}

#endif
