/* What a slow path passes through between the few points at which it has been evaluated.
 *
 * A narrow resonance, say, can lie between two of them and cost more than all the rest. So the
 * Hamiltonian is sampled along the chord that joins them. Where it is smooth, three points of the
 * chord give its mean; whatever more points add to that was hidden.
 */
#ifndef OPTIHOLD_SURVEY_H
#define OPTIHOLD_SURVEY_H

#include "budget.h"
#include "trajectory.h"

/* For each state, the distance between two samples on a path through these points.
 * There are fewer where less can hide: on a path that is brief, and a small `share` of the cost. */
RARE void survey_spacing(const problem *of, const double (*z)[NZ], int count, double share,
                         double *spacing)
{
    const double gap = of->regulator.slowest_periods / of->regulator.main_periods;
    const double samples = SURVEY_SAMPLES * smaller(1, larger(sqrt(share), gap / SURVEY_FULL_GAP));
    double farthest = 0;
    for (int k = 0; k < count; k++) farthest = larger(farthest, squared_distance(of, z[k]));
    for (int i = 0; i < NX; i++) {
        double range = SURVEY_LEAST_RANGE * sqrt(farthest / of->metric[i]);
        for (int k = 0; k < count; k++) range = larger(range, fabs(z[k][i] - of->centre[i]));
        spacing[i] = range / samples + DBL_MIN;
    }
}

/* The hidden cost of a period, on average between z[0] and z[1], whose costates are p. */
RARE double hidden_cost(const problem *of, const double (*z)[NZ], const double (*p)[NX],
                        const double *spacing, budget *account)
{
    double wanted = 0;
    for (int i = 0; i < NX; i++) wanted = larger(wanted, fabs(z[1][i] - z[0][i]) / spacing[i]);
    if (!(wanted > 1)) return 0;
    const int parts = ROUND_UP((int)ceil(smaller(wanted, SURVEY_SAMPLES)), 4);
    double points[SURVEY_SAMPLES + 1][NZ], hidden = 0, rounding = 0;
    stage_outcome outcomes[SURVEY_SAMPLES + 1];
    for (int s = 0; s <= parts; s++)
        for (int a = 0; a < NZ; a++) points[s][a] = z[0][a] + (z[1][a] - z[0][a]) * s / parts;
    spend(account, of, VALUES_ONLY_WORK * (parts + 1));
    stage_outcomes(of->stages, of->steps, parts + 1, points[0], outcomes, NULL);
    for (int s = 0; s <= parts; s++) {
        double value = outcomes[s].cost, noise = of->regulator.cost_rounding + DBL_EPSILON * value;
        for (int i = 0; i < NX; i++) {
            const double drift = outcomes[s].next[i] - points[s][i];
            const double costate = p[0][i] + (p[1][i] - p[0][i]) * s / parts;
            /* A push on a state at rest has no first-order price, and acts for a time constant. */
            value += drift * (costate + of->regulator.main_periods * of->metric[i] * drift);
            noise += fabs(costate)
                     * (of->regulator.rounding[i] + DBL_EPSILON * of->steps * fabs(points[s][i]));
        }
        /* Simpson's rule on all the samples, less the same on three of them. */
        const int is_end = s == 0 || s == parts;
        const double of_all = (is_end ? 1 : 2 + 2 * (s % 2)) / (3.0 * parts);
        hidden += value * (of_all - (is_end ? 1 : 4 * (2 * s == parts)) / 6.0);
        rounding = larger(rounding, noise + of->squared_rounding);
    }
    return isfinite(hidden) ? larger(0, fabs(hidden) - ROUNDING_MARGIN * rounding) : INFINITY;
}

#endif
