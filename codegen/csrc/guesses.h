/* First trajectories for Newton's method. Each fills s->now, and returns 0 when out of memory. */
#ifndef OPTIHOLD_GUESSES_H
#define OPTIHOLD_GUESSES_H

#include "horizon.h"

/* SplitMix64 (Steele, Lea and Flood, 2014), scaled to [0, 1). */
RARE double uniform(oh_solver *s)
{
    uint64_t bits = s->random += 0x9e3779b97f4a7c15u;
    bits = (bits ^ bits >> 30) * 0xbf58476d1ce4e5b9u;
    bits = (bits ^ bits >> 27) * 0x94d049bb133111ebu;
    return (double)((bits ^ bits >> 31) >> 11) * 0x1p-53;
}

/* Bell-shaped, with mean 0 and variance 1. */
RARE double noise(oh_solver *s)
{
    double sum = -1.5;
    for (int i = 0; i < 3; i++) sum += uniform(s);
    return 2 * sum;
}

RARE double log_uniform(oh_solver *s, double least, double most)
{
    return least * pow(most / least, uniform(s));
}

/* Set the nodes 0 to `periods` to the start, with the equilibrium input and no costate. */
OUTLINE int rest_at_start(oh_solver *s, int periods)
{
    if (!reserve(s, periods)) return 0;
    s->now.periods = periods;
    memset(s->now.p, 0, (size_t)(periods + 1) * sizeof *s->now.p);
    for (int k = 0; k <= periods; k++) {
        memcpy(s->now.z[k], s->centre, sizeof s->centre);
        memcpy(s->now.z[k], s->start, sizeof s->start);
    }
    return 1;
}

OUTLINE int guess_linear(oh_solver *s) { return rest_at_start(s, 0) && append_linear_approach(s); }

RARE int guess_given(oh_solver *s, const double *z, int periods)
{
    if (!rest_at_start(s, periods)) return 0;
    memcpy(s->now.z, z, (size_t)(periods + 1) * sizeof *s->now.z);
    for (int k = 0; k <= periods; k++)
        for (int j = 0; j < NU; j++) s->now.z[k][NX + j] = within_bounds(s, j, s->now.z[k][NX + j]);
    return 1;
}

/* A random shift of the states, in each about `size` times as far as s->now strays. */
RARE void random_shift(oh_solver *s, double size, double *shift)
{
    for (int i = 0; i < NX; i++) {
        double reach = 0;
        for (int k = 0; k <= s->now.periods; k++)
            reach = larger(reach, fabs(s->now.z[k][i] - s->centre[i]));
        shift[i] = size * reach * noise(s);
    }
}

/* Add `waves` half-waves of the shift to the states of the first `periods` nodes. */
RARE void add_detour(oh_solver *s, const double *shift, int periods, int waves)
{
    for (int k = 1; k < periods && k < s->now.periods; k++) {
        const double share = sin(3.141592653589793 * waves * k / periods);
        for (int i = 0; i < NX; i++) s->now.z[k][i] += share * shift[i];
    }
}

/* Glide to the equilibrium in `periods`, whatever the dynamics, swaying on the way. */
RARE int guess_glide(oh_solver *s, int periods, double sway)
{
    const int rest = (int)smaller(periods + 4, s->options->max_horizon);
    double shift[NX];
    if (!rest_at_start(s, rest)) return 0;
    for (int k = 1; k <= rest; k++)
        for (int i = 0; i < NX; i++)
            s->now.z[k][i] += smaller(1, (double)k / periods) * (s->centre[i] - s->start[i]);
    for (int waves = 1; waves <= 4; waves++) {
        random_shift(s, sway / (1 + waves), shift);
        add_detour(s, shift, periods, waves);
    }
    return 1;
}

/* Let the plant run under random inputs that cost about `spending` in all, and hand the most
 * promising run over to the linear loop. This finds optima that wait, or swing the other way. */
RARE int guess_wandering(oh_solver *s, int periods, double spending)
{
    if (!rest_at_start(s, periods)) return 0;
    const double memory = exp(-1 / log_uniform(s, 1, 1 + periods / 2.0));
    double push[ROLLOUTS][NU] = {{0}}, spent[ROLLOUTS] = {0}, unused[NX], least = INFINITY;
    int chosen = 0, handover = 0;
    outcome outcomes[ROLLOUTS];
    for (int r = 0; r < ROLLOUTS; r++) memcpy(s->rollouts[0][r], s->now.z[0], sizeof *s->now.z);
    for (int k = 0; k < periods; k++) {
        for (int r = 0; r < ROLLOUTS; r++) {
            for (int j = 0; j < NU; j++) {
                push[r][j] = memory * push[r][j] + (k ? sqrt(1 - memory * memory) : 1) * noise(s);
                const double size = sqrt(spending / (periods * NU * s->metric[NX + j]));
                const double u = s->centre[NX + j] + size * push[r][j];
                s->rollouts[k][r][NX + j] = within_bounds(s, j, u);
            }
        }
        oh_period_outcomes(s->period, s->steps, ROLLOUTS, s->rollouts[k][0], outcomes);
        for (int r = 0; r < ROLLOUTS; r++) {
            memcpy(s->rollouts[k + 1][r], outcomes[r].next, sizeof outcomes[r].next);
            spent[r] += outcomes[r].cost;
            /* Late handovers are preferred: early ones lead back to the linear guess. */
            const double total = (spent[r] + linear_value(s, outcomes[r].next, unused))
                                 * (2 * k + 2 < periods ? 1e3 * periods / (k + 1) : 1);
            if (total < least) least = total, chosen = r, handover = k + 1;
        }
    }
    s->now.periods = handover = handover ? handover : 1;
    for (int k = 0; k <= handover; k++)
        memcpy(s->now.z[k], s->rollouts[k][chosen], (k < handover ? NZ : NX) * sizeof(double));
    return 1;
}

/* The best path so far, with its beginning cut short or repeated. This turns one optimum into its
 * neighbour with a swing less or more. */
RARE int guess_splice(oh_solver *s)
{
    int busy = 0; /* Until here, the path is far from the equilibrium. */
    double unused[NX], peak = 0;
    for (int k = 0; k < s->best.periods; k++) {
        const double value = linear_value(s, s->best.z[k], unused);
        peak = larger(peak, value);
        if (value > 0.1 * peak) busy = k;
    }
    const int cut = 1 + (int)(0.6 * busy * uniform(s)), resume = (int)(0.6 * busy * uniform(s));
    const int periods = (int)smaller(cut + s->best.periods - resume, s->options->max_horizon);
    if (!rest_at_start(s, periods)) return 0;
    for (int k = 0; k <= periods; k++)
        memcpy(s->now.z[k], s->best.z[k < cut ? k : k - cut + resume], sizeof *s->now.z);
    return 1;
}

/* The best path so far, begun `delay` periods later and bent aside. */
RARE int guess_variation(oh_solver *s, int delay, double sway)
{
    const int periods = (int)smaller(s->best.periods + delay, s->options->max_horizon);
    double shift[NX];
    if (!rest_at_start(s, periods)) return 0;
    delay = periods - s->best.periods;
    memcpy(s->now.z + delay, s->best.z, (size_t)(s->best.periods + 1) * sizeof *s->now.z);
    for (int waves = 1; waves <= 2; waves++) {
        random_shift(s, sway / waves, shift);
        add_detour(s, shift, 2 + delay + (int)(log_uniform(s, 0.1, 0.7) * s->best.periods), waves);
    }
    return 1;
}

#endif
