/* The periods of a trajectory: where each leads, what it costs, and the derivatives of both. */
#ifndef OPTIHOLD_LINEARISATION_H
#define OPTIHOLD_LINEARISATION_H

#include "budget.h"
#include "trajectory.h"

typedef enum { VALUES, JACOBIANS, HESSIANS } derivatives;

typedef struct {
    stage_outcome *outcomes;
    stage_expansion *expansions;
    stage_hessian *gauss_newton; /* NULL where the problem has a constant one */
    int starts_on_edge;    /* whether the first period's Hessian is only a stand-in */
    /* Under constraints, for each watch of each period: */
    int watches;
    double *values, *multipliers, (*slopes)[NZ_PADDED];
} linearisation;

RARE void linearisation_lay_out(linearisation *it, const problem *of, arena *from)
{
    TAKE_NODES(from, it->outcomes), TAKE_NODES(from, it->expansions);
    if (!of->has_constant_hessian) TAKE_NODES(from, it->gauss_newton);
    if (!CONSTRAINED) return;
    const int watches = of->inequalities->watches, keeps = watches == it->watches;
    it->values = arena_take(from, keeps ? it->values : NULL, watches * sizeof(double));
    it->multipliers = arena_take(from, keeps ? it->multipliers : NULL, watches * sizeof(double));
    it->slopes = arena_take(from, keeps ? it->slopes : NULL, watches * sizeof *it->slopes);
    if (from->memory) it->watches = watches;
}

INLINE int has_finite_slopes(const stage_expansion *it)
{
    lane sum = splat(0);
    EACH_VECTOR(v, VECTORS) {
        sum += lane_load(it->gradient + v * LANES);
        for (int i = 0; i < NX; i++) sum += lane_load(it->jacobian[i] + v * LANES);
    }
    return isfinite(lane_sum(sum));
}

/* Replace the slopes in input j by one-sided difference quotients, toward the equilibrium. */
RARE void difference_input(const problem *of, const double *z, int j, const stage_outcome *at,
                           stage_expansion *slopes)
{
    const double away = z[NX + j] - of->centre[NX + j];
    double size = fabs(away), points[2][NZ];
    for (int i = 0; i < NX; i++) size += fabs(of->regulator.K[j * NX + i] * (z[i] - of->centre[i]));
    if (size == 0) size = sqrt(squared_distance(of, z) / of->metric[NX + j]);
    const double step = (z[NX + j] - copysign(DIFFERENCE_STEP * size, away)) - z[NX + j];
    stage_outcome moved[2];
    for (int k = 0; k < 2; k++) {
        memcpy(points[k], z, sizeof points[k]);
        points[k][NX + j] += (k + 1) * step;
    }
    stage_outcomes(of->stages, of->steps, 2, points[0], moved, NULL);
#define QUOTIENT(field) \
    ((4 * (moved[0].field - at->field) - (moved[1].field - at->field)) / (2 * step))
    slopes->gradient[NX + j] = QUOTIENT(cost);
    for (int i = 0; i < NX; i++) slopes->jacobian[i][NX + j] = QUOTIENT(next[i]);
#undef QUOTIENT
}

/* On the edge of a function's domain, as in an empty tank, the plant's slope is infinite. The
 * first state is fixed, so the optimum rests on the slopes in the inputs alone. They come from
 * differences, and the other derivatives from a point just inside. */
RARE void expand_edge(linearisation *it, const problem *of, const double *z, const double *p)
{
    const double share = smaller(INSIDE_MOST, INSIDE_STEPS / of->steps);
    double inside[NZ];
    stage_outcome unused;
    memcpy(inside, z, sizeof inside);
    for (int i = 0; i < NX; i++)
        inside[i] += share * (it->outcomes->next[i] - z[i]) + INSIDE_LEAST * (of->centre[i] - z[i]);
    const watched near_edge = {it->values, it->slopes, it->multipliers};
    stage_expansions(of->stages, 1, inside, p, &unused, it->expansions, it->gauss_newton,
                     &near_edge);
    if (CONSTRAINED) stage_outcomes(of->stages, of->steps, 1, z, &unused, it->values);
    for (int j = 0; j < NU; j++) difference_input(of, z, j, it->outcomes, it->expansions);
}

/* Evaluate the periods of `about` from `first` on. */
OUTLINE void linearise(linearisation *it, const problem *of, const trajectory *about, int first,
                       derivatives wanted, budget *account)
{
    const int count = about->periods - first;
    spend(account, of, wanted == VALUES ? VALUES_ONLY_WORK * count : count);
    const size_t skipped = CONSTRAINED ? (size_t)first * it->watches : 0;
    watched watches = {0};
    if (CONSTRAINED)
        watches = (watched){it->values + skipped, it->slopes + skipped, it->multipliers + skipped};
    if (wanted == VALUES) {
        stage_outcomes(of->stages, of->steps, count, about->z[first], it->outcomes + first,
                       watches.values);
        return;
    }
    const double *p = wanted == HESSIANS ? about->p[first + 1] : NULL;
    stage_hessian *gauss_newton = it->gauss_newton ? it->gauss_newton + first : NULL;
    stage_expansions(of->stages, count, about->z[first], p, it->outcomes + first,
                     it->expansions + first, gauss_newton, &watches);
    if (first > 0) return;
    it->starts_on_edge = !has_finite_slopes(it->expansions);
    if (it->starts_on_edge) expand_edge(it, of, about->z[0], p);
}

/* A stage's cost to second order, with what its inequalities add. */
typedef struct {
    double gradient[NZ_PADDED];
    stage_hessian hessian;
} condensed_stage;

/* The linear-quadratic problem whose solution is a Newton step. */
typedef struct {
    const problem *problem;
    const double *start;
    const trajectory *about;
    const linearisation *linearisation;
    const terminal_cost *terminal;
    const condensed_stage *condensed; /* in place of the stages' own cost, unless NULL */
} subproblem;

INLINE const stage_hessian *cost_hessian(const subproblem *sub, int k)
{
    const stage_hessian *of_stages = sub->linearisation->gauss_newton;
    return of_stages ? of_stages + k : &sub->problem->constant_hessian;
}

INLINE const double *stage_values(const subproblem *sub, int k)
{
    return sub->linearisation->values + (size_t)k * sub->linearisation->watches;
}

INLINE double (*stage_slopes(const subproblem *sub, int k))[NZ_PADDED]
{
    return sub->linearisation->slopes + (size_t)k * sub->linearisation->watches;
}

/* The state that node k should have: the start, or where the period before it leads. */
INLINE const double *arrival(const subproblem *sub, int k)
{
    return k ? sub->linearisation->outcomes[k - 1].next : sub->start;
}

#endif
