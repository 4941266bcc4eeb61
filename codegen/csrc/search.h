/* Attempts at one start, keeping the cheapest local optimum in s->best. */
#ifndef OPTIHOLD_SEARCH_H
#define OPTIHOLD_SEARCH_H

#include "descent.h"
#include "guesses.h"
#include "integration_error.h"

#define REMEMBERED 32

typedef struct {
    int failure; /* the most telling reason so far */
    int optima;
    double costs[REMEMBERED];
} findings;

INLINE int must_stop(int status) { return status == OH_OUT_OF_MEMORY || status == OH_INTERRUPTED; }

/* Each attempt may do the work of max_iterations on a long horizon, which bounds its time. */
INLINE void grant_work(oh_solver *s) { s->work_left = 2000.0 * s->options->max_iterations; }

/* Move the start out from the equilibrium in stages, along a line bent by `bend`. */
RARE int continue_outward(oh_solver *s, const double *bend)
{
    const int known_periods = s->best.periods;
    double target[NX], reached = 0, stride = 0.125;
    int status = OH_STALLED;
    memcpy(target, s->start, sizeof target);
    s->best.periods = 0; /* It belongs to another start. */
    const int last_iteration = s->iterations + s->options->max_iterations / 2 + 1;
    while (reached < 1 && stride > 1e-3 && s->iterations < last_iteration && s->work_left > 0) {
        const double t = smaller(1, reached + stride);
        for (int i = 0; i < NX; i++) {
            const double aside = bend ? t * bend[i] : 0;
            s->start[i] = target[i] + (1 - t) * (s->centre[i] - target[i] + aside);
        }
        if (reached > 0) copy_path(&s->now, &s->anchor);
        else if (!guess_linear(s)) status = OH_OUT_OF_MEMORY;
        /* Where short strides fail, the branch has folded, and the jump to another takes time. */
        const int limit = (int)smaller(s->options->max_iterations, stride > 0.02 ? 25 : 100);
        const int before = s->iterations;
        if (!must_stop(status)) status = newton(s, 10 * ROUGH, limit, reached > 0 ? WARM : COLD);
        if (must_stop(status)) break;
        if (status == OH_CONVERGED) {
            if (t < 1) take_step(s, 1, &s->now);
            copy_path(&s->anchor, &s->now);
            reached = t;
            stride *= s->iterations - before <= 4 ? 2 : 1.2;
        } else {
            stride = (t - reached) / 3;
        }
    }
    memcpy(s->start, target, sizeof target);
    s->best.periods = known_periods;
    return reached < 1 && status == OH_CONVERGED ? OH_ITERATION_LIMIT : status;
}

RARE void remember(findings *found, double cost)
{
    for (int i = 0; i < found->optima; i++)
        if (fabs(found->costs[i] - cost) <= ROUGH * fabs(cost)) return;
    if (found->optima < REMEMBERED) found->costs[found->optima++] = cost;
}

/* Take in the end of an attempt, which solved s->now to `tolerance` if it converged. */
OUTLINE int consider(oh_solver *s, findings *found, int status, double tolerance)
{
    const int has_rival = has_answer(s);
    if (status == OH_CONVERGED && has_rival && s->now.cost > s->best.cost * (1 + tolerance)) {
        remember(found, s->now.cost);
        return status;
    }
    if (status == OH_CONVERGED && tolerance > s->options->tolerance) {
        grant_work(s);
        take_step(s, 1, &s->now);
        status = newton(s, s->options->tolerance, s->options->max_iterations, WARM);
    }
    if (status != OH_CONVERGED) {
        if (status > found->failure) found->failure = status;
        return status;
    }
    const double error = s->options->max_steps ? integration_error(s) : quick_integration_error(s);
    s->now.integration_error = error > 0 ? error / (fabs(s->now.cost) + DBL_MIN) : 0;
    remember(found, s->now.cost);
    /* Mirror images tie, and rounding must not choose between them. */
    const int cheaper = s->now.cost < s->best.cost * (1 - s->options->tolerance);
    if (!s->best.periods || (is_resolved(&s->now) == has_rival ? cheaper : !has_rival)) {
        take_step(s, 1, &s->now);
        copy_path(&s->best, &s->now);
    }
    return status;
}

/* Newton's method from a random run, a glide or a splice; descent from a random run or a variation
 * of the best path; continuation along a bent line. This mix found most optima in trials. */
enum { WANDER, DESCEND, GLIDE, VARY, SPLICE, BEND };
static const char RESTARTS[] = {WANDER, GLIDE,   WANDER, DESCEND, WANDER, DESCEND, VARY, DESCEND,
                                SPLICE, DESCEND, SPLICE, DESCEND, SPLICE, DESCEND, BEND, SPLICE};

/* One randomised attempt, from a guess that lasts about `periods`. */
RARE int restart(oh_solver *s, int kind, int periods)
{
    double bend[NX];
    if (kind == BEND) {
        if (!guess_linear(s)) return OH_OUT_OF_MEMORY;
        random_shift(s, 2, bend);
        return continue_outward(s, bend);
    }
    if (kind == VARY && s->best.periods) {
        const int delay = uniform(s) < 0.5 ? 0 : periods / 2;
        return guess_variation(s, delay, log_uniform(s, 0.1, 1)) ? descend(s, 1) : OH_OUT_OF_MEMORY;
    }
    int ready;
    if (kind == SPLICE && s->best.periods) {
        ready = guess_splice(s);
    } else if (kind == GLIDE) {
        ready = guess_glide(s, periods, log_uniform(s, 0.1, 2));
    } else {
        const double level = s->best.periods ? s->best.cost : linear_value(s, s->start, bend);
        ready = guess_wandering(s, periods, level * log_uniform(s, 0.003, 1));
        if (ready && kind != WANDER) return descend(s, 0);
        ready = ready && append_linear_approach(s);
    }
    if (!ready) return OH_OUT_OF_MEMORY;
    return newton(s, ROUGH, (int)smaller(s->options->max_iterations, 60), COLD);
}

/* How many restarts the findings so far call for, at an effort of 1. */
RARE int restarts_wanted(const oh_solver *s, const findings *found, double direct_cost, int easy)
{
    if (!s->best.periods) return 24;
    int rivals = 0;
    for (int i = 0; i < found->optima; i++) rivals += found->costs[i] < 1.5 * s->best.cost;
    if (rivals > 2) return 96;
    if (rivals > 1 || !(direct_cost <= s->best.cost * (1 + ROUGH))) return 40;
    return easy && found->optima == 1 ? 4 : 16;
}

OUTLINE int search(oh_solver *s, findings *found, const double *guess, int guess_periods)
{
    const oh_options *options = s->options;
    const double tolerance = options->tolerance;
    int status = CONTINUE;
    s->best.periods = 0;
    if (!guess_linear(s)) return OH_OUT_OF_MEMORY;
    s->natural_periods = s->now.periods;
    if (guess_periods) {
        grant_work(s);
        if (!guess_given(s, guess, guess_periods)) return OH_OUT_OF_MEMORY;
        status = consider(s, found, newton(s, tolerance, options->max_iterations, COLD), tolerance);
        if (must_stop(status) || (status == OH_CONVERGED && options->effort == 0)) return status;
        if (!guess_linear(s)) return OH_OUT_OF_MEMORY;
    }

    grant_work(s);
    const int before = s->iterations;
    status = consider(s, found, newton(s, tolerance, options->max_iterations, COLD), tolerance);
    const double direct_cost = status == OH_CONVERGED ? s->now.cost : INFINITY;
    const int easy = status == OH_CONVERGED && s->iterations - before <= 6;

    if (!must_stop(status) && (!has_answer(s) || (options->effort > 0 && !easy))) {
        grant_work(s);
        status = consider(s, found, continue_outward(s, NULL), 10 * ROUGH);
    }
    double phase = 0.1 + 0.2 * uniform(s);
    for (int number = 0; !must_stop(status); number++) {
        const int wanted = number < options->effort * restarts_wanted(s, found, direct_cost, easy);
        if (!wanted && (has_answer(s) || number >= 4)) break;
        grant_work(s);
        s->work_left /= 4;
        const int kind = wanted ? RESTARTS[number % sizeof RESTARTS] : DESCEND;
        /* Steps of the golden ratio spread the durations evenly, however few there are. */
        phase += phase < 0.381966 ? 0.618034 : -0.381966;
        const double periods = 1 + s->natural_periods * 0.2 * pow(20, phase);
        status = restart(s, kind, (int)smaller(options->max_horizon, periods));
        status = consider(s, found, status, ROUGH);
    }
    return must_stop(status) ? status : s->best.periods ? OH_CONVERGED : found->failure;
}

#endif
