/* Attempts at one start, keeping the cheapest local optimum in s->best. */
#ifndef OPTIHOLD_SEARCH_H
#define OPTIHOLD_SEARCH_H

#include "guesses.h"
#include "newton.h"

/* Restarts are compared at this tolerance, and only a winner is solved to the full one. */
#define ROUGH 1e-3
/* An optimum whose integration error is this share of its cost may be an artefact of RK4. */
#define UNRESOLVED 0.02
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
    for (int stages = 0; reached < 1 && stride > 1e-3 && stages < 200 && s->work_left > 0; stages++) {
        const double t = smaller(1, reached + stride);
        for (int i = 0; i < NX; i++)
            s->start[i] = target[i] + (1 - t) * (s->centre[i] - target[i] + (bend ? t * bend[i] : 0));
        if (reached > 0) copy_path(&s->now, &s->anchor);
        else if (!guess_linear(s)) status = OH_OUT_OF_MEMORY;
        /* Where short strides fail, the branch has folded, and the jump to another takes time. */
        const int limit = (int)smaller(s->options->max_iterations, stride > 0.02 ? 25 : 100);
        const int before = s->iterations;
        if (!must_stop(status)) status = newton(s, 10 * ROUGH, limit, reached > 0);
        if (must_stop(status)) break;
        if (status == OH_CONVERGED) {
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

INLINE int is_resolved(const path *at) { return at->integration_error <= UNRESOLVED; }

/* Take in the end of an attempt, which solved s->now to `tolerance` if it converged. */
OUTLINE int consider(oh_solver *s, findings *found, int status, double tolerance)
{
    const int has_rival = s->best.periods && is_resolved(&s->best);
    if (status == OH_CONVERGED && has_rival && s->now.cost > s->best.cost * (1 + tolerance)) {
        remember(found, s->now.cost);
        return status;
    }
    if (status == OH_CONVERGED && tolerance > s->options->tolerance) {
        grant_work(s);
        status = newton(s, s->options->tolerance, s->options->max_iterations, 1);
    }
    if (status != OH_CONVERGED) {
        if (status > found->failure) found->failure = status;
        return status;
    }
    const double error = integration_error(s, &s->now);
    s->now.integration_error = error > 0 ? error / (fabs(s->now.cost) + DBL_MIN) : 0;
    remember(found, s->now.cost);
    /* Mirror images tie, and rounding must not choose between them. */
    const int cheaper = s->now.cost < s->best.cost * (1 - s->options->tolerance);
    if (!s->best.periods || (is_resolved(&s->now) == has_rival ? cheaper : !has_rival)) {
        take_step(s, 1, &s->now);
        copy_path(&s->best, &s->now);
        s->best_iteration = s->iterations;
    }
    return status;
}

/* One randomised attempt. `natural` is the horizon of the linear guess. */
RARE int restart(oh_solver *s, int number, int natural)
{
    const int limit = s->options->max_horizon;
    int kind = number % 4;
#ifdef TUNING
    if (TUNE(12, -1) >= 0) kind = TUNE(12, -1);
#endif
    double bend[NX], unused[NX];
    const double level = s->best.periods ? s->best.cost : linear_value(s, s->start, unused);
    const int periods = (int)smaller(limit, 1 + natural * log_uniform(s, 0.1, TUNE(13, 4)));
    int ready;
    if (kind == 3 && number % 8 == 7) {
        if (!guess_linear(s)) return OH_OUT_OF_MEMORY;
        random_shift(s, 2, bend);
        return continue_outward(s, bend);
    }
    if (kind == 3 && s->best.periods) {
        const int delay = uniform(s) < 0.5 ? 0 : periods / 2;
        ready = guess_variation(s, delay, log_uniform(s, 0.1, 1));
    } else if (kind % 2) {
        ready = guess_glide(s, periods, number == 1 ? 0 : log_uniform(s, 0.2, 2));
    } else {
        ready = guess_wandering(s, periods, level * log_uniform(s, 0.003, 1));
    }
    return ready ? newton(s, ROUGH, s->options->max_iterations, 0) : OH_OUT_OF_MEMORY;
}

OUTLINE int search(oh_solver *s, findings *found, const double *guess, int guess_periods)
{
    const oh_options *options = s->options;
    const double tolerance = options->tolerance;
    int status = CONTINUE;
    s->best.periods = 0;
    if (guess_periods) {
        grant_work(s);
        if (!guess_given(s, guess, guess_periods)) return OH_OUT_OF_MEMORY;
        status = consider(s, found, newton(s, tolerance, options->max_iterations, 0), tolerance);
        if (must_stop(status) || (status == OH_CONVERGED && options->effort == 0)) return status;
    }

    grant_work(s);
    if (!guess_linear(s)) return OH_OUT_OF_MEMORY;
    const int natural = s->now.periods, before = s->iterations;
    status = consider(s, found, newton(s, tolerance, options->max_iterations, TUNE(14, 0)), tolerance);
    const int easy = status == OH_CONVERGED && s->iterations - before <= 5;

    if (!must_stop(status) && (!s->best.periods || !is_resolved(&s->best) || options->effort > 0)) {
        grant_work(s);
        status = consider(s, found, continue_outward(s, NULL), 10 * ROUGH);
    }
    for (int number = 0; !must_stop(status); number++) {
        /* Where the plant has shown itself to be hard, look harder. */
        const int restarts = found->optima > 1 ? 32 : easy ? 4 : 12;
        if (number >= options->effort * restarts) break;
        grant_work(s);
        s->work_left /= 4;
        status = consider(s, found, restart(s, number, natural), ROUGH);
    }
    return must_stop(status) ? status : s->best.periods ? OH_CONVERGED : found->failure;
}

#endif
