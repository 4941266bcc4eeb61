/* Continuation: moving the start out from the equilibrium in stages, each the next one's guess. */
#ifndef OPTIHOLD_CONTINUATION_H
#define OPTIHOLD_CONTINUATION_H

#include "guesses.h"

typedef struct {
    horizon *horizon;
    trajectory last_stage;
} continuation;

RARE void continuation_lay_out(continuation *it, arena *from)
{
    trajectory_lay_out(&it->last_stage, from);
}

INLINE int must_stop(int status) { return status == OH_OUT_OF_MEMORY || status == OH_INTERRUPTED; }

/* Solve to CONTINUATION_TOLERANCE, along a line that `bend`, unless NULL, turns into a parabola. */
RARE int continue_outward(continuation *it, const double *bend, int max_iterations)
{
    newton *core = it->horizon->core;
    const budget *account = core->account;
    const int last_iteration = account->iterations + max_iterations / 2 + 1;
    double target[NX], reached = 0, stride = CONTINUATION_FIRST_STRIDE;
    int status = OH_STALLED;
    memcpy(target, core->start, sizeof target);
    while (reached < 1 && stride > CONTINUATION_LEAST_STRIDE && account->iterations < last_iteration
           && account->periods_left > 0) {
        const double t = smaller(1, reached + stride);
        for (int i = 0; i < NX; i++) {
            const double aside = bend ? t * bend[i] : 0;
            core->start[i] = target[i] + (1 - t) * (core->problem->centre[i] - target[i] + aside);
        }
        if (reached > 0) copy_trajectory(&core->iterate, &it->last_stage);
        else if (!guess_linear(it->horizon)) status = OH_OUT_OF_MEMORY;
        /* Where short strides fail, the branch has folded, and the jump to another takes time. */
        const int limit = stride > CONTINUATION_FOLD_STRIDE ? CONTINUATION_ITERATIONS
                                                            : CONTINUATION_FOLD_ITERATIONS;
        const int before = account->iterations;
        if (!must_stop(status))
            status = solve_infinite_horizon(it->horizon, CONTINUATION_TOLERANCE,
                                            (int)smaller(max_iterations, limit),
                                            reached > 0 ? WARM : COLD, NULL);
        if (must_stop(status)) break;
        if (status != OH_CONVERGED) {
            stride = (t - reached) / CONTINUATION_CUT;
            continue;
        }
        if (t < 1) newton_finish(core);
        copy_trajectory(&it->last_stage, &core->iterate);
        reached = t;
        const int was_easy = account->iterations - before <= CONTINUATION_EASY_ITERATIONS;
        stride *= was_easy ? 2 : CONTINUATION_GROWTH;
    }
    memcpy(core->start, target, sizeof target);
    /* How it failed at some other start says nothing of this one. */
    return reached < 1 && !must_stop(status) ? REDUNDANT : status;
}

#endif
