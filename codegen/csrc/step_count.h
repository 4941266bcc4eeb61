/* The number of RK4 steps that one solve needs. */
#ifndef OPTIHOLD_STEP_COUNT_H
#define OPTIHOLD_STEP_COUNT_H

#include "search.h"

/* Past this share of the cost, the integration error leaves nothing of the answer. */
#define MEANINGLESS 0.5

/* The even count that brings an error down to `wanted` by the fourth-order law. Errors that are
 * too large to follow that law only quadruple the count. */
RARE int steps_for(int steps, double error, double wanted)
{
    const double factor = error < MEANINGLESS ? 1.1 * sqrt(sqrt(error / wanted)) : 4;
    return 2 * (int)smaller(5e8, ceil(0.5 * steps * factor));
}

/* The first count, doubling from the setup's, that integrates one period from the start stably.
 * The setup's own if none up to `most` does, since then stiffness is not the trouble. */
RARE int steps_at_start(oh_solver *s, int most)
{
    double z[NZ];
    outcome coarse, fine;
    memcpy(z, s->centre, sizeof z);
    memcpy(z, s->start, sizeof s->start);
    oh_period_outcomes(s->period, s->setup.steps, 1, z, &fine);
    for (int steps = s->setup.steps; steps <= most; steps *= 2) {
        double error = 0, size = 0;
        coarse = fine;
        oh_period_outcomes(s->period, 2 * steps, 1, z, &fine);
        for (int i = 0; i < NX; i++) {
            const double shift = fine.next[i] - coarse.next[i];
            error += s->metric[i] * shift * shift;
            size += s->metric[i] * (z[i] - s->centre[i]) * (z[i] - s->centre[i]);
        }
        if (error <= 1e-6 * size) return steps;
    }
    return s->setup.steps;
}

/* With the setup's count. `steps` receives a better one when stiffness is why it failed. */
OUTLINE int search_fixed(oh_solver *s, findings *found, const double *guess, int periods,
                         int *steps)
{
    if (!use_steps(s, *steps = s->setup.steps)) return OH_OUT_OF_MEMORY;
    const int status = search(s, found, guess, periods);
    if (must_stop(status)) return status;
    if (status == OH_CONVERGED && s->best.integration_error < MEANINGLESS) return status;
    *steps = steps_at_start(s, 4096);
    if (status == OH_CONVERGED) *steps = (int)larger(*steps, 4 * s->steps);
    return *steps > (status == OH_CONVERGED ? 1 : 2) * s->steps ? OH_TOO_STIFF : status;
}

OUTLINE int search_with_enough_steps(oh_solver *s, findings *found, const double *guess,
                                     int periods, int *steps)
{
    const oh_options *options = s->options;
    if (!options->max_steps) return search_fixed(s, found, guess, periods, steps);

    const double wanted = smaller(20 * options->tolerance, 1e-3);
    /* More steps may cure an overflow or a stall, and they make a plant's kinks smaller. */
    const int retries = s->smooth ? 1 : 3;
    const int worth_retrying = s->smooth ? OH_STALLED : OH_ITERATION_LIMIT;
    *steps = steps_at_start(s, (int)smaller(options->max_steps, 16384));
    for (int round = 0, resume = 0;; round++) {
        if (*steps > options->max_steps) return OH_TOO_STIFF;
        if (!use_steps(s, *steps)) return OH_OUT_OF_MEMORY;
        int status = OH_STALLED;
        if (resume) { /* The optimum is found, and only moves a little. */
            findings same = {0};
            copy_path(&s->now, &s->best);
            s->best.periods = 0;
            grant_work(s);
            status = newton(s, options->tolerance, options->max_iterations, WARM);
            status = consider(s, &same, status, options->tolerance);
        }
        if (status != OH_CONVERGED && !must_stop(status)) {
            *found = (findings){OH_NOT_FINITE};
            status = search(s, found, guess, periods);
        }
        if (status == OH_CONVERGED && s->best.integration_error <= wanted) return status;
        if (status != OH_CONVERGED && (round >= retries || status > worth_retrying)) return status;
        resume = status == OH_CONVERGED && is_resolved(&s->best);
        *steps = steps_for(*steps, status == OH_CONVERGED ? s->best.integration_error : 1, wanted);
        /* A kink in the plant breaks the fourth-order law; the error that is left is reported. */
        if (resume && (round >= 4 || *steps > options->max_steps)) return *steps = s->steps, status;
    }
}

#endif
