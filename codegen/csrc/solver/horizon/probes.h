/* How well LQR's cost x' S x describes the true plant from a state.
 *
 * Its error is the sum, along the LQR closed loop, of the Bellman residual
 *     cost(x, -K x) + V(phi(x, -K x)) - V(x),   with V = x' S x.
 * Probes after 0, 1, 2, 4, 8, ... periods estimate that sum.
 */
#ifndef OPTIHOLD_PROBES_H
#define OPTIHOLD_PROBES_H

#include "survey.h"

typedef struct {
    double value;                   /* x' S x */
    double error, signed_error;     /* the sums of the residuals' sizes, and of the residuals */
    double residual[OH_MAX_PROBES]; /* their sizes */
    double hidden;                  /* the part of the error that the residuals miss */
} tail_estimate;

/* Room for the derivatives of one group of probes, and of the equilibrium. */
typedef struct {
    stage_expansion expansions[NODE_GROUP], at_rest;
    stage_hessian cost_hessians[NODE_GROUP], cost_hessian_at_rest;
} probe_scratch;

INLINE double probe_time(int j) { return j ? (double)((uint64_t)1 << (j - 1)) : 0; }

/* The trapezoidal rule in log(time), after two single periods and a correction for the change. */
INLINE double probe_weight(int j)
{
    const double log_of_two = 0.693147, end_correction = 0.1;
    return j < 2 ? 1 + end_correction * j : log_of_two * probe_time(j);
}

OUTLINE void place_probes(const problem *of, const double *x, double z[OH_MAX_PROBES][NZ])
{
    double end[NX], deviation[NX];
    EACH_STATE(i) end[i] = x[i] - of->centre[i];
    for (int j = 0; j < of->regulator.probes; j++) {
        multiply(of->regulator.probe_maps + j * NX * NX, NX, end, deviation);
        regulate(of, deviation, z[j]);
    }
}

OUTLINE tail_estimate probe_tail(const problem *of, const double *x)
{
    const int probes = of->regulator.probes;
    double z[OH_MAX_PROBES][NZ], p[NX], next_p[NX];
    stage_outcome outcomes[OH_MAX_PROBES];
    tail_estimate result = {linear_value(of, x, p)};
    place_probes(of, x, z);
    stage_outcomes(of->stages, of->steps, probes, z[0], outcomes, NULL);
    for (int j = 0; j < probes; j++) {
        const double after = linear_value(of, outcomes[j].next, next_p);
        const double residual = outcomes[j].cost + after - linear_value(of, z[j], p);
        double rounding = of->regulator.cost_rounding + of->squared_rounding;
        for (int i = 0; i < NX; i++)
            rounding += larger(fabs(p[i]), fabs(next_p[i])) * of->regulator.rounding[i]
                        + DBL_EPSILON * of->steps * fabs(p[i] * z[j][i]);
        if (fabs(residual) <= ROUNDING_MARGIN * rounding && isfinite(residual)) continue;
        result.residual[j] = isfinite(residual) ? fabs(residual) : INFINITY;
        result.error += probe_weight(j) * result.residual[j];
        result.signed_error += probe_weight(j) * residual;
    }
    return result;
}

/* The Bellman residual's slope at z: in the state along the loop, and in the input. */
RARE void residual_slope(const problem *of, const double *z, const double *next,
                         const stage_expansion *at, double *slope)
{
    double after[NX], before[NX];
    linear_value(of, next, after), linear_value(of, z, before);
    memcpy(slope, at->gradient, NZ * sizeof *slope);
    for (int i = 0; i < NX; i++)
        for (int a = 0; a < NZ; a++) slope[a] += after[i] * at->jacobian[i][a];
    for (int i = 0; i < NX; i++) {
        slope[i] -= before[i];
        for (int a = 0; a < NU; a++) slope[i] -= slope[NX + a] * of->regulator.K[a * NX + i];
    }
}

/* The residual at z may vanish while the nonlinear terms push the state, or pay it to move. Held
 * for longer than the main modes last, either changes each period's cost by about this. */
RARE double cost_of_giving_way(const problem *of, const double *z, const double *next,
                               const stage_expansion *at)
{
    double deviation[NX], linear[NX], slope[NZ], of_states = 0, of_inputs = 0;
    for (int i = 0; i < NX; i++) deviation[i] = z[i] - of->centre[i];
    multiply(of->regulator.closed_loop, NX, deviation, linear);
    residual_slope(of, z, next, at, slope);
    for (int i = 0; i < NX; i++) {
        const double rounding = of->regulator.rounding[i] + DBL_EPSILON * of->steps * fabs(z[i]);
        const double push = fabs(next[i] - of->centre[i] - linear[i]) - ROUNDING_MARGIN * rounding;
        of_states += 2 * of->metric[i] * square(larger(0, push));
        of_states += square(slope[i]) / (2 * of->metric[i]);
    }
    for (int a = NX; a < NZ; a++) of_inputs += square(slope[a]) / (2 * of->metric[a]);
    return of->regulator.main_periods * of_states + of_inputs;
}

/* Add what the probes from x miss of a slow path, after the first `periods`, in a solution of
 * this `cost`. */
RARE void survey_probes(const problem *of, const double *x, double periods, double cost,
                        tail_estimate *tail, probe_scratch *scratch, budget *account)
{
    const int probes = of->regulator.probes;
    double z[OH_MAX_PROBES][NZ], p[OH_MAX_PROBES][NX], spacing[NX];
    stage_outcome outcomes[NODE_GROUP];
    int first = 0;
    while (probe_time(first) < periods) first++;
    place_probes(of, x, z);
    for (int j = first; j < probes; j++) linear_value(of, z[j], p[j]);
    survey_spacing(of, z + first, probes - first, larger(0, tail->value) / cost, spacing);
    for (int j = first; j + 1 < probes; j++) {
        const int place = (j - first) % NODE_GROUP, count = (int)smaller(NODE_GROUP, probes - j);
        if (!place) {
            spend(account, of, count);
            stage_expansions(of->stages, count, z[j], NULL, outcomes, scratch->expansions, NULL,
                             NULL);
        }
        const double missed =
            hidden_cost(of, z + j, p + j, spacing, account)
            + cost_of_giving_way(of, z[j], outcomes[place].next, scratch->expansions + place);
        tail->hidden += probe_time(j) * missed, tail->error += probe_time(j) * missed;
        tail->residual[j + 1] += probe_time(j) * missed / probe_weight(j + 1);
    }
}

/* The periods after which the residuals still to come add up to `allowed`. */
OUTLINE double periods_to_settle(const problem *of, const tail_estimate *tail, double allowed)
{
    double later = 0;
    for (int j = of->regulator.probes - 1; j >= 0; j--) {
        const double from_here = later + probe_weight(j) * tail->residual[j];
        if (from_here > allowed) {
            const double gap = probe_time(j + 1) - probe_time(j);
            if (!(later > 0 && isfinite(from_here))) return probe_time(j + 1);
            return probe_time(j) + gap * log(from_here / allowed) / log(from_here / later);
        }
        later = from_here;
    }
    return 0;
}

/* The invariant value of a state that is at rest but for rounding. */
INLINE double resting_level(const problem *of)
{
    return square(RESTING_ROUNDING) * of->squared_rounding + DBL_MIN / DBL_EPSILON;
}

/* LQR's cost with the residuals' `sum` added, to first order about the state `end`. */
RARE terminal_cost corrected_terminal_cost(const problem *of, const double *end, double sum,
                                           probe_scratch *scratch)
{
    const oh_regulator *regulator = &of->regulator;
    terminal_cost it = lqr_terminal_cost(of);
    double z[OH_MAX_PROBES][NZ], slope[NZ];
    stage_outcome outcomes[NODE_GROUP];
    place_probes(of, end, z);
    for (int j = 0; j < regulator->probes; j++) {
        if (j % NODE_GROUP == 0)
            stage_expansions(of->stages, NODE_GROUP, z[j], NULL, outcomes, scratch->expansions,
                             NULL, NULL);
        residual_slope(of, z[j], outcomes[j % NODE_GROUP].next,
                       scratch->expansions + j % NODE_GROUP, slope);
        for (int i = 0; i < NX; i++) {
            const double *map = regulator->probe_maps + (j * NX + i) * NX;
            for (int a = 0; a < NX; a++) it.slope[a] += probe_weight(j) * slope[i] * map[a];
        }
    }
    it.offset = sum, it.is_corrected = 1;
    for (int i = 0; i < NX; i++) it.offset -= it.slope[i] * (end[i] - of->centre[i]);
    return it;
}

/* The cost that the plant's nonlinearity is worth along the LQR loop from x. It comes from the
 * change of the derivatives, which keep their digits where differences of states have none. */
RARE double nonlinearity(const problem *of, const double *x, probe_scratch *scratch)
{
    double z[OH_MAX_PROBES][NZ], dz[NZ], p[NX], sum = 0;
    stage_outcome unused[NODE_GROUP];
    stage_expansions(of->stages, 1, of->centre, NULL, unused, &scratch->at_rest,
                     &scratch->cost_hessian_at_rest, NULL);
    place_probes(of, x, z);
    for (int j = 0; j < of->regulator.probes; j++) {
        if (j % NODE_GROUP == 0)
            stage_expansions(of->stages, NODE_GROUP, z[j], NULL, unused, scratch->expansions,
                             scratch->cost_hessians, NULL);
        const stage_expansion *probe = scratch->expansions + j % NODE_GROUP;
        const stage_hessian *cost = scratch->cost_hessians + j % NODE_GROUP;
        const double distance = sqrt(squared_distance(of, z[j]));
        linear_value(of, z[j], p);
        for (int a = 0; a < NZ; a++) dz[a] = z[j][a] - of->centre[a];
        for (int i = 0; i < NZ; i++) {
            double of_state = 0, of_cost = 0;
            for (int a = 0; a < NZ; a++) {
                if (i < NX)
                    of_state += (probe->jacobian[i][a] - scratch->at_rest.jacobian[i][a]) * dz[a];
                of_cost += (cost->row[i][a] - scratch->cost_hessian_at_rest.row[i][a]) * dz[a];
            }
            const double price = i < NX ? fabs(p[i]) + distance * sqrt(of->metric[i]) : 0;
            sum += probe_weight(j) * (price * fabs(of_state) + fabs(dz[i] * of_cost));
        }
    }
    return sum;
}

/* What rounding in the plant's periods may add to the optimal cost from x. */
RARE double cost_uncertainty(const problem *of, const double *x)
{
    const double periods = of->regulator.main_periods;
    return sqrt(of->squared_rounding * periods) * sqrt(squared_distance(of, x))
           + of->regulator.cost_rounding * periods + DBL_MIN;
}

/* Whether x is so near the equilibrium that LQR is more accurate than any solve could be.
 * If so, `error` receives the relative error of its cost. */
RARE int is_linear_to_rounding(const problem *of, const double *x, double tolerance,
                               probe_scratch *scratch, double *error)
{
    double unused[NX];
    const double size = squared_distance(of, x), uncertainty = cost_uncertainty(of, x);
    const double matters = of->smooth ? LINEAR_TEST_FROM * tolerance : LINEAR_TEST_KINKED;
    if (!(uncertainty > matters * size)) return 0;
    const double value = linear_value(of, x, unused);
    const double level = of->limits.rests_on_limit ? resting_level(of) : INFINITY;
    if (!(invariant_value(of, x) <= smaller(level, of->regulator.safe_level))) return 0;
    *error = 0;
    if (size < DBL_MIN / DBL_EPSILON) return 1; /* Squares underflow here. */
    if (of->limits.rests_on_limit) return 1;
    /* The residuals see a jump, which the derivatives do not. */
    *error = (nonlinearity(of, x, scratch) + probe_tail(of, x).error) / larger(value, size);
    return *error <= uncertainty / size;
}

#endif
