/* Counting a solve's work, so that every attempt ends, and listening for Ctrl-C. */
#ifndef OPTIHOLD_BUDGET_H
#define OPTIHOLD_BUDGET_H

#include "problem.h"

typedef struct {
    int iterations;
    double work;         /* in integrator steps */
    double periods_left; /* that the present attempt may still evaluate */
    double unpolled;     /* operations since the last look for an interrupt */
    int sweeps_left;     /* in a controller's present iteration */
    oh_interrupt interrupt;
} budget;

/* Count `periods` evaluated with derivatives, or their like in work. */
OUTLINE void spend(budget *it, const problem *of, double periods)
{
    it->periods_left -= periods;
    it->work += periods * of->steps;
    it->unpolled += periods * (NZ + 2) * (NZ + 2) * (NZ + of->steps);
}

/* Count a Riccati sweep, if there may be one. Only a controller has to limit them. */
INLINE int begin_sweep(budget *it) { return !OH_EMBEDDED || it->sweeps_left-- > 0; }

/* Allow an attempt `iterations` on a horizon that is long for this plant. */
RARE void begin_attempt(budget *it, const problem *of, double iterations)
{
    const double usual = smaller(PERIODS_AN_ITERATION, STEPS_AN_ITERATION / of->steps);
    const double least = TIME_CONSTANTS_AN_ITERATION * of->regulator.awaited_periods;
    /* An interior point sweeps twice, and starts anew each time that the horizon grows. */
    it->periods_left =
        (CONSTRAINED ? INTERIOR_WORK : 1) * iterations * larger(usual, least + SLOW_FROM_PERIODS);
}

/* Count an iteration. Returns CONTINUE, or why there is to be none. */
OUTLINE int begin_iteration(budget *it)
{
    if (it->periods_left <= 0) return OH_WORK_LIMIT;
    it->iterations++;
    if (it->unpolled < OPERATIONS_A_POLL || !it->interrupt.is_raised) return CONTINUE;
    it->unpolled = 0;
    return it->interrupt.is_raised(it->interrupt.context) ? OH_INTERRUPTED : CONTINUE;
}

#endif
