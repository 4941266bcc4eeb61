/* Where a trajectory may end.
 *
 * After the last node the cost is taken to be x' S x. Its error is the sum, along the LQR closed
 * loop, of the Bellman residual  cost(x, -K x) + V(phi(x, -K x)) - V(x)  with V = x' S x.
 * Probes after 0, 1, 2, 4, 8, ... periods estimate that sum.
 */
#ifndef OPTIHOLD_HORIZON_H
#define OPTIHOLD_HORIZON_H

#include "solver_state.h"

#define MAX_PROBES 24

typedef struct {
    double value;                /* x' S x */
    double error, signed_error;  /* the sums of the residuals' sizes, and of the residuals */
    double residual[MAX_PROBES]; /* their sizes */
} tail;

INLINE double probe_time(int j) { return j ? 1 << (j - 1) : 0; }

/* The trapezoidal rule in log(time), after two single periods. */
INLINE double probe_weight(int j) { return j < 2 ? 1 + 0.1 * j : 0.693147 * probe_time(j); }

/* Fill in z with the state at a deviation and its LQR input. */
OUTLINE void regulate(const oh_solver *s, const double *deviation, double *restrict z)
{
    EACH_STATE(i) z[i] = s->centre[i] + deviation[i];
    multiply(s->regulator.K, NU, deviation, z + NX);
    EACH_INPUT(j) z[NX + j] = within_bounds(s, j, s->centre[NX + j] - z[NX + j]);
}

OUTLINE void place_probes(const oh_solver *s, const double *x, double z[MAX_PROBES][NZ])
{
    double end[NX], deviation[NX];
    EACH_STATE(i) end[i] = x[i] - s->centre[i];
    for (int j = 0; j < s->regulator.probes; j++) {
        multiply(s->regulator.probe_maps + j * NX * NX, NX, end, deviation);
        regulate(s, deviation, z[j]);
    }
}

OUTLINE tail probe_tail(const oh_solver *s, const double *x)
{
    const int probes = s->regulator.probes;
    double z[MAX_PROBES][NZ], p[NX];
    outcome outcomes[MAX_PROBES];
    tail result = {linear_value(s, x, p)};
    place_probes(s, x, z);
    oh_period_outcomes(s->period, s->steps, probes, z[0], outcomes);
    for (int j = 0; j < probes; j++) {
        const double after = linear_value(s, outcomes[j].next, p);
        const double residual = outcomes[j].cost + after - linear_value(s, z[j], p);
        double rounding = 0;
        for (int i = 0; i < NX; i++) rounding += 4 * DBL_EPSILON * s->steps * fabs(p[i] * z[j][i]);
        if (fabs(residual) <= rounding) continue;
        result.residual[j] = isfinite(residual) ? fabs(residual) : INFINITY;
        result.error += probe_weight(j) * result.residual[j];
        result.signed_error += probe_weight(j) * residual;
    }
    return result;
}

/* The periods after which the residuals still to come add up to `allowed`. */
OUTLINE double periods_to_settle(const oh_solver *s, const tail *t, double allowed)
{
    double later = 0;
    for (int j = s->regulator.probes - 1; j >= 0; j--) {
        const double from_here = later + probe_weight(j) * t->residual[j];
        if (from_here > allowed) {
            const double gap = probe_time(j + 1) - probe_time(j);
            if (!(later > 0 && isfinite(from_here))) return probe_time(j + 1);
            return probe_time(j) + gap * log(from_here / allowed) / log(from_here / later);
        }
        later = from_here;
    }
    return 0;
}

/* Add the residuals' sum to the end cost of s->now, to first order about its last node. */
RARE void correct_end_cost(oh_solver *s, double sum)
{
    path *at = &s->now;
    const double *end = at->z[at->periods];
    double z[MAX_PROBES][NZ], after[NX], before[NX], slope[NZ];
    outcome outcomes[4];
    place_probes(s, end, z);
    for (int j = 0; j < s->regulator.probes; j++) {
        if (j % 4 == 0) oh_period_expansions(s->period, 4, z[j], NULL, outcomes, s->probes, NULL);
        const expansion *probe = s->probes + j % 4;
        linear_value(s, outcomes[j % 4].next, after);
        linear_value(s, z[j], before);
        memcpy(slope, probe->gradient, sizeof slope);
        for (int i = 0; i < NX; i++)
            for (int a = 0; a < NZ; a++) slope[a] += after[i] * probe->jacobian[i][a];
        for (int i = 0; i < NX; i++) {
            double along_loop = slope[i] - before[i];
            for (int a = 0; a < NU; a++) along_loop -= slope[NX + a] * s->regulator.K[a * NX + i];
            const double *map = s->regulator.probe_maps + (j * NX + i) * NX;
            for (int a = 0; a < NX; a++) at->tail_slope[a] += probe_weight(j) * along_loop * map[a];
        }
    }
    at->tail_offset = sum;
    EACH_STATE(i) at->tail_offset -= at->tail_slope[i] * (end[i] - s->centre[i]);
}

/* How many periods s->now lacks, or 0. Records the tail's error, and corrects a slow one. */
OUTLINE int missing_periods(oh_solver *s, double tolerance, double negligible_cost)
{
    path *at = &s->now;
    const int N = at->periods;
    const tail t = probe_tail(s, at->z[N]);
    const double cost = fabs(at->cost) + negligible_cost, allowed = 0.1 * tolerance * cost;
    const int may_saturate = t.value > s->regulator.unsaturated_level;
    forget_tail(at);
    at->tail_error = t.error > 0 ? t.error / cost : 0;
    if (t.error <= allowed && !may_saturate) return 0;

    const double long_time = 2 * larger(s->natural_periods, 32);
    double peak = 0, slow_peak = 0, slow_error = 0;
    for (int j = 0; j < s->regulator.probes; j++) {
        peak = larger(peak, t.residual[j]);
        if (probe_time(j) < long_time) continue;
        slow_peak = larger(slow_peak, t.residual[j]);
        slow_error += probe_weight(j) * t.residual[j];
    }
    double wanted = periods_to_settle(s, &t, 0.5 * allowed);
    /* A mode many times slower than the rest is not worth waiting for. Its residuals vary
     * smoothly, so their sum can go into the end cost, which leaves an error of second order. */
    if (slow_error > larger(long_time * slow_peak, 0.5 * allowed) && t.error < 0.1 * t.value) {
        const double left = t.error * (t.error / t.value + 0.002);
        const double slow_allowed = smaller(100 * tolerance, 1e-4) * cost;
        const int is_alone = peak <= larger(2 * slow_peak, 3 * allowed);
        const int is_smooth = fabs(t.signed_error) > 0.9 * t.error - 10 * allowed;
        if (is_alone && is_smooth && left <= slow_allowed && !may_saturate) {
            if (t.error <= 30 * allowed) return 0;
            correct_end_cost(s, t.signed_error);
            at->tail_error = left / cost;
            return 0;
        }
        const double fallen = t.error * pow(0.8 * slow_allowed / left, 0.7);
        if (is_smooth || !is_alone) wanted = larger(N / 3, periods_to_settle(s, &t, fallen));
    }
    if (may_saturate) wanted = larger(wanted, N / 2);
    /* Far from the equilibrium the linear loop says little, so grow in stages. */
    const double most = (t.value < 0.01 * cost ? 8 : 1) * larger(N, 8);
    return (int)smaller(most, larger(wanted + 1, N / 16));
}

/* Continue s->now by one period of the linear closed loop, from the deviation of its last node. */
OUTLINE double append_linear_period(oh_solver *s, double *deviation)
{
    const int k = s->now.periods++;
    double next[NX];
    regulate(s, deviation, s->now.z[k]);
    multiply(s->regulator.closed_loop, NX, deviation, next);
    EACH_STATE(i) deviation[i] = next[i], s->now.z[k + 1][i] = s->centre[i] + next[i];
    EACH_INPUT(j) s->now.z[k + 1][NX + j] = s->centre[NX + j];
    return linear_value(s, s->now.z[k + 1], s->now.p[k + 1]);
}

INLINE void last_deviation(const oh_solver *s, double *deviation)
{
    EACH_STATE(i) deviation[i] = s->now.z[s->now.periods][i] - s->centre[i];
}

/* Append the linear closed loop until most of its cost is spent. Returns 0 when out of memory. */
OUTLINE int append_linear_approach(oh_solver *s)
{
    const int first = s->now.periods;
    const double initial = linear_value(s, s->now.z[first], s->now.p[first]);
    double deviation[NX], earlier = initial;
    last_deviation(s, deviation);
    const int most = (int)smaller(1024, s->options->max_horizon - first);
    for (int count = 1, review = 16; count <= most; count++) {
        if (s->now.periods + 1 >= s->capacity && !reserve(s, s->now.periods + 1)) return 0;
        const double value = append_linear_period(s, deviation);
        if (s->now.periods % 4) continue; /* A part-filled group of lanes costs as much. */
        if (value <= 1e-3 * initial) break;
        if (count < review) continue;
        if (value > 0.8 * earlier && value < 0.1 * initial) break; /* Only a slow mode is left. */
        earlier = value, review += review / 2;
    }
    return 1;
}

#endif
