/* Multistart: attempts at one start, keeping the cheapest local optimum. */
#ifndef OPTIHOLD_SEARCH_H
#define OPTIHOLD_SEARCH_H

#include "continuation.h"
#include "integration_error.h"

/* A solved trajectory; there is none while its `periods` is 0. Errors are relative. */
typedef struct {
    trajectory trajectory;
    terminal_cost terminal;
    double terminal_S[NX * NX]; /* where the terminal cost has one of its own */
    double cost, cost_scale, residual, tail_error, integration_error;
    double *duals, *sides; /* of each inequality of each stage */
    int second_order;
    int is_linear; /* whether it is LQR's, and no kernel was asked for it */
} optimum;

/* What the attempts have met. */
typedef struct {
    unsigned failures; /* bit s is set if one ended with status s */
    int longest;       /* horizon of those that failed */
    violation least_violation; /* of those that ended infeasible */
    int agreeing;  /* how many of them ended with about that violation */
    int optima;
    double costs[REMEMBERED_OPTIMA];
} findings;

typedef struct {
    const oh_options *options;
    horizon *horizon;
    ddp ddp;
    continuation continuation;
    random_stream random;
    optimum best;
    findings found;
    int width; /* of the best's duals */
} search;

RARE void search_lay_out(search *it, arena *from)
{
    ddp_lay_out(&it->ddp, from);
    continuation_lay_out(&it->continuation, from);
    trajectory_lay_out(&it->best.trajectory, from);
    if (!CONSTRAINED) return;
    const int width = it->horizon->core->problem->inequalities->count, keeps = width == it->width;
    it->best.duals = arena_take(from, keeps ? it->best.duals : NULL, width * sizeof(double));
    it->best.sides = arena_take(from, keeps ? it->best.sides : NULL, width * sizeof(double));
    if (from->memory) it->width = width;
}

INLINE const trajectory *best_trajectory(const search *it)
{
    return it->best.trajectory.periods ? &it->best.trajectory : NULL;
}

INLINE int has_resolved_optimum(const search *it)
{
    return best_trajectory(it) && it->best.integration_error <= UNRESOLVED_ERROR;
}

/* Solve from the core's iterate, within the allowance of a new attempt. */
OUTLINE int attempt(search *it, warmth guess)
{
    const oh_options *options = it->options;
    const newton *core = it->horizon->core;
    begin_attempt(core->account, core->problem, options->max_iterations);
    return solve_infinite_horizon(it->horizon, options->tolerance, options->max_iterations, guess,
                                  best_trajectory(it));
}

/* How far two costs like the iterate's may differ at this tolerance, and still be one. */
OUTLINE double cost_margin(const search *it, double tolerance)
{
    const newton *core = it->horizon->core;
    const double cost = fabs(core->line_search.terms.cost);
    const double of_tails = has_slow_modes(core->problem)
                                ? SLOW_ERROR_MARGIN * (it->horizon->error + it->best.tail_error)
                                : 0;
    return tolerance * cost_scale(core) + (COST_ROUNDING + of_tails) * cost
           + square(tolerance) * core->run.step.squared_extent
           + cost_uncertainty(core->problem, core->start);
}

RARE void count_optimum(search *it, double cost)
{
    findings *found = &it->found;
    const double margin = found->optima ? cost_margin(it, RESTART_TOLERANCE) : 0;
    for (int i = 0; i < found->optima; i++)
        if (fabs(found->costs[i] - cost) <= margin) return;
    if (found->optima < REMEMBERED_OPTIMA) found->costs[found->optima++] = cost;
}

RARE void record_failure(search *it, int status)
{
    const horizon *reached = it->horizon;
    if (status == REDUNDANT) return;
    it->found.failures |= 1u << status | reached->tail_failures;
    if (reached->approach.idle_doublings >= IDLE_EVIDENCE)
        it->found.failures |= 1u << OH_NO_APPROACH;
    const violation *left = &reached->core->violation, *least = &it->found.least_violation;
    if (status == OH_INFEASIBLE) {
        const int is_same = fabs(left->total - least->total) <= SAME_VIOLATION * least->total;
        if (is_same) it->found.agreeing++;
        else if (least->total == 0 || left->total < least->total) it->found.agreeing = 1;
        if (least->total == 0 || left->total < least->total) it->found.least_violation = *left;
    }
    it->found.longest = (int)larger(it->found.longest, reached->core->iterate.periods);
}

OUTLINE void keep_as_best(search *it, double integration_error)
{
    newton *core = it->horizon->core;
    optimum *best = &it->best;
    best->cost = optimal_cost(core), best->cost_scale = cost_scale(core);
    best->residual = core->run.residual, best->second_order = core->run.second_order;
    best->tail_error = it->horizon->error, best->integration_error = integration_error;
    best->terminal = core->terminal, best->is_linear = 0;
    if (has_solved_tail(it->horizon))
        best->terminal.S = memcpy(best->terminal_S, core->terminal.S, sizeof best->terminal_S);
    newton_finish(core);
    copy_trajectory(&best->trajectory, &core->iterate);
    if (!CONSTRAINED) return;
    const size_t bytes = row_of(&core->interior_point, core->iterate.periods) * sizeof(double);
    memcpy(best->duals, core->interior_point.dual, bytes);
    memcpy(best->sides, core->interior_point.now.side, bytes);
}

/* Under limits, a direction that costs nothing can keep two runs to one optimum apart. The cost's
 * slope at the start still tells that they are on one branch. */
RARE int shares_slope_with_best(const search *it)
{
    const newton *core = it->horizon->core;
    const double *ours = core->iterate.p[0], *best = it->best.trajectory.p[0];
    double apart = 0, size = 0;
    for (int i = 0; i < NX; i++) {
        apart += square(ours[i] - best[i]) / core->problem->metric[i];
        size += square(best[i]) / core->problem->metric[i];
    }
    return apart < square(DUPLICATE_DISTANCE) * size;
}

/* Take in the end of an attempt, which solved the iterate to `tolerance` if it converged.
 * One that may beat the best is first solved to the full tolerance. */
OUTLINE int record_attempt(search *it, int status, double tolerance)
{
    newton *core = it->horizon->core;
    const int has_rival = has_resolved_optimum(it);
    if (status == OH_CONVERGED && has_rival
        && optimal_cost(core) > it->best.cost + cost_margin(it, tolerance)) {
        count_optimum(it, optimal_cost(core));
        return status;
    }
    if (status == OH_CONVERGED && tolerance > it->options->tolerance) {
        if (CONSTRAINED && has_rival && shares_slope_with_best(it)
            && optimal_cost(core) > it->best.cost - total_gap(core))
            return REDUNDANT;
        newton_finish(core);
        status = attempt(it, RESUMED);
    }
    if (status != OH_CONVERGED) {
        record_failure(it, status);
        return status;
    }
    double error = it->options->max_steps ? integration_error(core) : quick_integration_error(core);
    error /= cost_scale(core);
    count_optimum(it, optimal_cost(core));
    /* Mirror images tie, and rounding must not choose between them. */
    if (!best_trajectory(it)
        || ((error <= UNRESOLVED_ERROR) == has_rival
                ? optimal_cost(core) < it->best.cost - cost_margin(it, it->options->tolerance)
                : !has_rival))
        keep_as_best(it, error);
    return status;
}

/* Where a restart's guess comes from, and which method takes it. */
typedef enum {
    RANDOM_NEWTON, RANDOM_DDP, LINE_NEWTON, VARIATION_DDP, SPLICE_NEWTON, BENT_CONTINUATION
} restart_kind;

/* This mix found most optima in trials. */
static const char RESTART_CYCLE[] = {
    RANDOM_NEWTON, LINE_NEWTON, RANDOM_NEWTON,     RANDOM_DDP,
    RANDOM_NEWTON, RANDOM_DDP,  VARIATION_DDP,     RANDOM_DDP,
    SPLICE_NEWTON, RANDOM_DDP,  SPLICE_NEWTON,     RANDOM_DDP,
    SPLICE_NEWTON, RANDOM_DDP,  BENT_CONTINUATION, SPLICE_NEWTON,
};

RARE int restart_by_ddp(search *it, int has_defects)
{
    const int limit = it->options->max_iterations;
    const double to_beat = has_resolved_optimum(it) ? it->best.cost_scale : INFINITY;
    const int status = run_ddp(&it->ddp, has_defects, limit, to_beat);
    if (status != OH_CONVERGED) return status;
    return solve_infinite_horizon(it->horizon, RESTART_TOLERANCE, limit, CONSTRAINED ? ROUGH : WARM,
                                  best_trajectory(it));
}

/* One randomised attempt to RESTART_TOLERANCE, from a guess that lasts about `periods`. */
RARE int restart(search *it, restart_kind kind, int periods)
{
    horizon *nodes = it->horizon;
    const newton *core = nodes->core;
    const trajectory *best = best_trajectory(it);
    random_stream *random = &it->random;
    int ready;
    if (kind == BENT_CONTINUATION && !CONSTRAINED) { /* Its starts may be infeasible. */
        double bend[NX];
        if (!guess_linear(nodes)) return OH_OUT_OF_MEMORY;
        random_shift(core, random, MOST_SWAY, bend);
        return continue_outward(&it->continuation, bend, it->options->max_iterations);
    }
    if (kind == VARIATION_DDP && best) {
        const int delay = 2 * uniform(random) < 1 ? 0 : periods / 2;
        const double sway = log_uniform(random, LEAST_SWAY, MOST_VARIATION);
        ready = guess_variation(nodes, random, best, delay, sway);
        return ready ? restart_by_ddp(it, 1) : OH_OUT_OF_MEMORY;
    }
    if (kind == SPLICE_NEWTON && best) {
        ready = guess_splice(nodes, random, best);
    } else if (kind == LINE_NEWTON) {
        const double sway = log_uniform(random, LEAST_SWAY, MOST_SWAY);
        ready = guess_straight_line(nodes, random, periods, sway);
    } else {
        const double cost =
            best ? it->best.cost_scale : transient_value(core->problem, core->start);
        const double spending = cost * log_uniform(random, LEAST_SPENDING, 1);
        ready = guess_random_inputs(&it->ddp, random, periods, spending);
        if (ready && kind != RANDOM_NEWTON) return restart_by_ddp(it, 0);
        ready = ready && append_linear_approach(nodes);
    }
    if (!ready) return OH_OUT_OF_MEMORY;
    const int limit =
        (int)smaller(it->options->max_iterations, (1 + CONSTRAINED) * RESTART_ITERATIONS);
    return solve_infinite_horizon(nodes, RESTART_TOLERANCE, limit, COLD, best);
}

/* How the attempt from the linear loop went. */
typedef struct {
    int periods; /* of that loop */
    int was_easy;
    double cost; /* infinite if it failed */
    double work;
} first_attempt;

/* No cost is negative, so one of zero is the least of all. */
INLINE int is_proven_global(const search *it)
{
    const newton *core = it->horizon->core;
    return best_trajectory(it) && it->best.cost <= negligible_cost(core->problem, core->start);
}

INLINE double attempts_to_agree(const search *it)
{
    return larger(2, AGREEING_ATTEMPTS * it->options->effort);
}

INLINE int is_found_infeasible(const search *it)
{
    return it->found.agreeing >= attempts_to_agree(it);
}

/* How many restarts the findings so far call for, at an effort of 1. */
RARE int restarts_wanted(const search *it, const first_attempt *first)
{
    const optimum *best = &it->best;
    if (!best_trajectory(it)) return is_found_infeasible(it) ? 0 : RESTARTS_UNSOLVED;
    if (is_proven_global(it)) return 0;
    int rivals = 0;
    for (int i = 0; i < it->found.optima; i++)
        rivals += it->found.costs[i] < best->cost + (RIVAL_COST - 1) * best->cost_scale;
    if (rivals > 2) return RESTARTS_RIVALS;
    if (rivals > 1 || !(first->cost <= best->cost + RESTART_TOLERANCE * best->cost_scale))
        return RESTARTS_RIVAL;
    if (!first->was_easy || it->found.optima > 1) return RESTARTS_USUAL;
    if (!oh_sizes().implicit) return RESTARTS_EASY;
    const double bytes = first->work * oh_sizes().tape_bytes / LANES;
    return (int)smaller(RESTARTS_EASY, it->options->effort * EASY_IMPLICIT_BYTES / bytes);
}

/* Minimise the violation on the iterate's own periods, whatever happens after them. */
RARE int solve_prefix(search *it)
{
    newton *core = it->horizon->core;
    core->terminal = (terminal_cost){.S = core->problem->regulator.S, .weight = 0};
    int status = newton_begin(core, RESTART_TOLERANCE, COLD) ? CONTINUE : OH_NOT_FINITE;
    for (int left = 2 * RESTART_ITERATIONS; status == CONTINUE || status == RESTARTED; left--) {
        status = left ? begin_iteration(core->account) : OH_ITERATION_LIMIT;
        if (status == CONTINUE) status = newton_direction(core);
        if (status == CONTINUE) status = newton_advance(core);
    }
    return status;
}

/* If the first periods cannot keep the limits, nothing can, and those few are cheap to search.
 * They are chosen by the iterate that has just failed. Returns OH_INFEASIBLE if every attempt on
 * them found that. */
RARE int search_prefix(search *it)
{
    newton *core = it->horizon->core;
    const violation first =
        find_violation(&core->interior_point, core->problem, core->iterate.periods);
    const int periods = PREFIX_GROWTH * first.node + 2 * NODE_GROUP;
    const double cost = transient_value(core->problem, core->start);
    if (first.total == 0 || periods > it->horizon->most_periods) return CONTINUE;
    for (int count = it->found.agreeing; count < attempts_to_agree(it); count++) {
        const double spending = cost * log_uniform(&it->random, LEAST_SPENDING, 1);
        if (!guess_random_inputs(&it->ddp, &it->random, periods, spending)) return OH_OUT_OF_MEMORY;
        for (double deviation[NX]; core->iterate.periods < periods;)
            last_deviation(core, deviation), append_linear_period(core, deviation);
        begin_attempt(core->account, core->problem, it->options->max_iterations);
        const int status = solve_prefix(it);
        if (status != OH_INFEASIBLE) return must_stop(status) ? status : CONTINUE;
    }
    if (!it->found.agreeing) record_failure(it, OH_INFEASIBLE);
    return OH_INFEASIBLE;
}

INLINE double most_search_work(const search *it)
{
    return SEARCH_STEPS_AN_ITERATION * it->options->max_iterations * larger(1, it->options->effort);
}

/* Where neither LQR's guess nor continuation leads anywhere, the inputs are usually too weak for a
 * direct way, and the manoeuvre takes several swings. Long random runs find those most cheaply, and
 * a first optimum lets the dearer kinds of restart give up early. */
RARE int run_long_restarts(search *it, const first_attempt *first)
{
    const oh_options *options = it->options;
    const newton *core = it->horizon->core;
    int status = CONTINUE, solved = 0;
    for (int number = 0; number < options->effort * LONG_RESTARTS && !must_stop(status); number++) {
        const double patience = options->effort * LONG_PATIENCE;
        if (!solved ? number >= patience : solved >= patience && it->found.optima == 1) break;
        if (core->account->work > most_search_work(it)) break;
        const double periods = first->periods * log_uniform(&it->random, LONG_FROM, LONG_TO);
        begin_attempt(core->account, core->problem, RESTART_WORK * options->max_iterations);
        status = restart(it, RANDOM_NEWTON, (int)smaller(it->horizon->most_periods, periods));
        status = record_attempt(it, status, RESTART_TOLERANCE);
        solved += status == OH_CONVERGED || status == REDUNDANT;
    }
    return status;
}

RARE int run_restarts(search *it, const first_attempt *first)
{
    const oh_options *options = it->options;
    const newton *core = it->horizon->core;
    const double golden = 0.618034, phase_limit = 0.381966; /* They add up to 1. */
    double phase = FIRST_PHASE + FIRST_PHASE_SPREAD * uniform(&it->random);
    int status = CONTINUE;
    for (int number = 0; !must_stop(status); number++) {
        const int wanted = number < options->effort * restarts_wanted(it, first);
        if (!wanted
            && (has_resolved_optimum(it) || is_found_infeasible(it) || number >= RESCUE_RESTARTS))
            break;
        if (core->account->work > most_search_work(it)) {
            it->found.failures |= 1u << OH_WORK_LIMIT;
            break;
        }
        begin_attempt(core->account, core->problem, RESTART_WORK * options->max_iterations);
        if (CONSTRAINED && isfinite(first->cost) && it->found.optima == 1) {
            /* Nothing hints at another optimum, and a poor guess can cost a hundred good ones. */
            const double allowed =
                options->effort * larger(UNRIVALLED_WORK * first->work, UNRIVALLED_STEPS);
            core->account->periods_left = (allowed - core->account->work) / core->problem->steps;
            if (core->account->periods_left <= 0) break;
        }
        /* Steps of the golden ratio spread the durations evenly, however few there are. */
        phase += phase < phase_limit ? golden : -phase_limit;
        const double periods =
            1 + first->periods * SHORTEST_RESTART * pow(RESTART_DURATIONS, phase);
        status = restart(it, wanted ? RESTART_CYCLE[number % sizeof RESTART_CYCLE] : RANDOM_DDP,
                         (int)smaller(it->horizon->most_periods, periods));
        status = record_attempt(it, status, RESTART_TOLERANCE);
    }
    return status;
}

/* OH_CONVERGED if there is a best, else the last of the failures in the order of optihold.h. */
OUTLINE int outcome_of_search(const search *it, int last_status)
{
    if (must_stop(last_status)) return last_status;
    if (best_trajectory(it)) return OH_CONVERGED;
    int status = OH_NOT_FINITE;
    for (int each = status; it->found.failures >> each; each++)
        if (it->found.failures >> each & 1) status = each;
    return status;
}

/* Search from the core's start. `guess` has no periods if there is none. */
OUTLINE int run_search(search *it, const oh_guess *guess)
{
    const oh_options *options = it->options;
    horizon *nodes = it->horizon;
    const newton *core = nodes->core;
    int status;
    it->best.trajectory.periods = 0, it->best.terminal.is_corrected = 0;
    it->found = (findings){0};
    if (guess->periods) {
        if (!guess_given(nodes, guess)) return OH_OUT_OF_MEMORY;
        status = record_attempt(it, attempt(it, guess->p ? WARM : COLD), options->tolerance);
        if (must_stop(status) || options->only_from_guess
            || (status == OH_CONVERGED && options->effort == 0))
            return outcome_of_search(it, status);
    }
    if (!guess_linear(nodes)) return OH_OUT_OF_MEMORY;
    first_attempt first = {core->iterate.periods};
    const int before = core->account->iterations;
    status = record_attempt(it, attempt(it, COLD), options->tolerance);
    first.work = core->account->work;
    first.cost = status == OH_CONVERGED ? optimal_cost(core) : INFINITY;
    if (status == REDUNDANT) first.cost = it->best.cost; /* The guess led to the same optimum. */
    /* An interior-point method takes many iterations even where all goes well. */
    first.was_easy = isfinite(first.cost)
                     && (CONSTRAINED ? core->run.troubles <= EASY_TROUBLES
                                     : core->account->iterations - before <= EASY_ITERATIONS);
    const int is_done = has_resolved_optimum(it) && (options->effort == 0 || is_proven_global(it));
    if (must_stop(status) || is_done) return outcome_of_search(it, status);

    if (CONSTRAINED && core->interior_point.is_elastic && !best_trajectory(it)
        && (status = search_prefix(it)) != CONTINUE)
        return outcome_of_search(it, status);
    if (!CONSTRAINED && (!has_resolved_optimum(it) || !first.was_easy)) {
        begin_attempt(core->account, core->problem, options->max_iterations);
        status = continue_outward(&it->continuation, NULL, options->max_iterations);
        status = record_attempt(it, status, CONTINUATION_TOLERANCE);
    }
    if (!CONSTRAINED && !must_stop(status) && !best_trajectory(it))
        status = run_long_restarts(it, &first);
    return outcome_of_search(it, must_stop(status) ? status : run_restarts(it, &first));
}

/* Take LQR as the optimum if the start is so near the equilibrium that no solve could improve it.
 * Returns CONTINUE if it is not. */
OUTLINE int try_linear_optimum(search *it)
{
    horizon *nodes = it->horizon;
    const newton *core = nodes->core;
    const problem *of = core->problem;
    optimum *best = &it->best;
    if (!is_linear_to_rounding(of, core->start, it->options->tolerance, &nodes->scratch,
                               &best->tail_error))
        return CONTINUE;
    if (!guess_linear(nodes)) return OH_OUT_OF_MEMORY;
    copy_trajectory(&best->trajectory, &core->iterate);
    best->terminal = lqr_terminal_cost(of);
    best->cost = larger(0, linear_value(of, core->start, best->trajectory.p[0]));
    best->residual = best->integration_error = 0;
    best->second_order = best->is_linear = 1;
    it->found = (findings){.optima = 1};
    return OH_CONVERGED;
}

#endif
