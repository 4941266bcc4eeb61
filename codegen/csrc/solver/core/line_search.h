/* Armijo backtracking along a Newton step.
 *
 * The merit function is the augmented Lagrangian
 *     cost + sum of p[k] . defect[k] + penalty / 2 * sum of |defect[k]|^2
 * in z and p together, which unlike an exact penalty accepts full steps near a solution.
 * Under constraints it is that of the barrier problem, whose residuals count as defects.
 * Every norm uses the problem's metric, so the iterates do not depend on the user's units.
 */
#ifndef OPTIHOLD_LINE_SEARCH_H
#define OPTIHOLD_LINE_SEARCH_H

#include "interior_point.h"

typedef struct {
    double cost, multiplied_defect, squared_defect;
    /* What tolerances are shares of: the cost, but for a slow mode's long tail, which could
     * otherwise hide everything that the inputs change. */
    double cost_scale;
    double hard_penalty, log_sum, multiplied_residual; /* of the inequalities */
} merit_terms;

typedef struct {
    trajectory trial;
    merit_terms terms; /* of the iterate */
    double penalty;
    double length; /* the share of the last step that was taken, of what the limits allowed */
} line_search;

RARE void line_search_lay_out(line_search *it, arena *from)
{
    trajectory_lay_out(&it->trial, from);
}

OUTLINE merit_terms measure_merit(const subproblem *sub)
{
    const problem *of = sub->problem;
    const trajectory *at = sub->about;
    double multiplied[NX] = {0}, squared[NX] = {0}, unused[NX];
    const double after = terminal_value(of, sub->terminal, at->z[at->periods], unused);
    double running = 0;
    for (int k = 0; k <= at->periods; k++) {
        const double *target = arrival(sub, k);
        if (k) running += sub->linearisation->outcomes[k - 1].cost;
        EACH_STATE(i) {
            const double defect = target[i] - at->z[k][i];
            multiplied[i] += at->p[k][i] * defect, squared[i] += defect * defect;
        }
    }
    const double soon = has_slow_modes(of) ? transient_value(of, at->z[at->periods]) : after;
    merit_terms terms = {running + after, 0, dot(squared, of->metric, NX),
                         fabs(running + soon) + negligible_cost(of, sub->start)};
    EACH_STATE(i) terms.multiplied_defect += multiplied[i];
    return terms;
}

INLINE merit_terms with_barrier(merit_terms terms, barrier_terms more)
{
    terms.cost += more.soft_cost, terms.cost_scale += more.soft_cost;
    terms.multiplied_defect += terms.multiplied_residual = more.multiplied_residual;
    terms.squared_defect += more.squared_residual;
    terms.hard_penalty = more.penalty, terms.log_sum = more.log_sum;
    return terms;
}

INLINE double merit_value(merit_terms terms, double penalty, double barrier)
{
    const double of_limits = CONSTRAINED ? terms.hard_penalty - barrier * terms.log_sum : 0;
    return terms.cost + of_limits + terms.multiplied_defect + 0.5 * penalty * terms.squared_defect;
}

/* A step, and how far it may be trusted. */
typedef struct {
    step_measures measures;
    double size;           /* its norm over the trajectory's */
    double squared_extent; /* of the trajectory */
    double squared_noise;  /* the norm that rounding alone could give it */
    double longest, dual_length; /* the shares of it that keep slacks and duals positive */
} direction;

/* Set the least penalty that makes the step clearly one of descent. Returns the merit's slope. */
INLINE double choose_penalty(line_search *it, const direction *along)
{
    const merit_terms terms = it->terms;
    const step_measures step = along->measures;
    const double curvature = step.multiplied_defect - step.cost_slope;
    const double unpenalised = 2 * (step.multiplied_defect - terms.multiplied_defect) - curvature;
    it->penalty = larger(PENALTY_DECAY * it->penalty, terms.cost_scale / along->squared_extent);
    if (terms.squared_defect > 0)
        it->penalty =
            larger(it->penalty, (2 * unpenalised + fabs(curvature)) / terms.squared_defect);
    return smaller(0, unpenalised - it->penalty * terms.squared_defect);
}

/* What rounding may add to the merit function. */
INLINE double merit_rounding(const line_search *it, const subproblem *sub, const direction *along)
{
    const problem *of = sub->problem;
    const int N = sub->about->periods;
    if (along->size < UNCHECKED_SIZE) return INFINITY;
    double of_a_period = of->regulator.cost_rounding + it->penalty * of->squared_rounding;
    for (int i = 0; i < NX; i++) of_a_period += fabs(sub->about->p[N][i]) * of->rounding[i];
    return COST_ROUNDING * (fabs(it->terms.cost) + it->terms.hard_penalty)
           + ROUNDING_MARGIN * N * of_a_period
           + it->terms.cost_scale * sqrt(along->squared_noise / along->squared_extent);
}

/* With wild costates the merit can fall while the trajectory comes apart. This is the squared
 * defect that a step may leave. */
INLINE double widest_defect(const line_search *it, const direction *along)
{
    return larger(it->terms.squared_defect,
                  WIDEST_DEFECT * along->squared_extent + along->squared_noise);
}

/* What to multiply a length by, after the merit function changed too little with it. */
INLINE double shortening(double slope, double length, double change)
{
    const double parabola = -0.5 * slope * length / (change - slope * length);
    const double factor = isfinite(parabola) ? parabola : BACKTRACK_LEAST;
    return larger(BACKTRACK_LEAST, smaller(BACKTRACK_MOST, factor));
}

/* Shorten the step until the merit function falls enough, and move `iterate` there. It is the
 * trajectory of `sub`, and `periods` its linearisation, which is left with the `wanted`
 * derivatives. Returns 0, with `periods` spoilt, if no length will do. */
OUTLINE int backtrack(line_search *it, const subproblem *sub, const riccati *step,
                      const direction *along, trajectory *iterate, linearisation *periods,
                      interior_point *inside, derivatives wanted, budget *account)
{
    const problem *of = sub->problem;
    const double slope = choose_penalty(it, along), barrier = inside->barrier;
    const double before = merit_value(it->terms, it->penalty, barrier);
    const double noise = merit_rounding(it, sub, along), widest = widest_defect(it, along);
    subproblem at_trial = *sub;
    at_trial.about = &it->trial;
    /* When the full step is likely, its derivatives will be needed anyway. */
    derivatives found = it->length == 1 ? wanted : VALUES;
    for (it->length = 1; it->length > SHORTEST_LENGTH; found = VALUES) {
        const double length = it->length * along->longest;
        take_step(step, of, iterate, length, &it->trial);
        if (CONSTRAINED && found == HESSIANS)
            publish_multipliers(inside, sub, 0, along->dual_length);
        linearise(periods, of, &it->trial, 0, found, account);
        merit_terms terms = measure_merit(&at_trial);
        if (CONSTRAINED) {
            step_primal(inside, iterate->periods, length);
            terms = with_barrier(terms, measure_barrier(inside, &at_trial, &inside->trial, length));
        }
        const double change = merit_value(terms, it->penalty, barrier) - before;
        if (isfinite(change) && change <= ARMIJO_FRACTION * length * slope + noise
            && terms.squared_defect <= widest) {
            const trajectory left = *iterate;
            *iterate = it->trial, it->trial = left, it->terms = terms;
            if (CONSTRAINED) {
                accept_trial(inside, iterate->periods, it->length * along->dual_length);
                if (found == VALUES) publish_multipliers(inside, sub, 0, 0);
            }
            if (found == VALUES) linearise(periods, of, iterate, 0, wanted, account);
            return 1;
        }
        it->length *= shortening(slope, length, change);
    }
    it->length = 0;
    if (CONSTRAINED) publish_multipliers(inside, sub, 0, 0);
    return 0;
}

#endif
