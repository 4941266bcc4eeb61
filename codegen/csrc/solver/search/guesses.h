/* First trajectories for the core. Each fills its iterate, and returns 0 when out of memory. */
#ifndef OPTIHOLD_GUESSES_H
#define OPTIHOLD_GUESSES_H

#include "ddp.h"

typedef struct {
    uint64_t state;
} random_stream;

/* SplitMix64 (Steele, Lea and Flood, 2014), scaled to [0, 1). */
RARE double uniform(random_stream *it)
{
    uint64_t bits = it->state += 0x9e3779b97f4a7c15u;
    bits = (bits ^ bits >> 30) * 0xbf58476d1ce4e5b9u;
    bits = (bits ^ bits >> 27) * 0x94d049bb133111ebu;
    return (double)((bits ^ bits >> 31) >> 11) * 0x1p-53;
}

/* The Irwin-Hall distribution of three terms, with mean 0 and variance 1. */
RARE double nearly_normal(random_stream *it)
{
    double sum = -1.5;
    for (int i = 0; i < 3; i++) sum += uniform(it);
    return 2 * sum;
}

RARE double log_uniform(random_stream *it, double least, double most)
{
    return least * pow(most / least, uniform(it));
}

/* The nodes 0 to `periods` at the start, with the equilibrium input and no costate. */
OUTLINE int guess_constant(horizon *it, int periods)
{
    newton *core = it->core;
    if (!reserve(it, periods)) return 0;
    core->iterate.periods = periods;
    memset(core->iterate.p, 0, (size_t)(periods + 1) * sizeof *core->iterate.p);
    for (int k = 0; k <= periods; k++) {
        memcpy(core->iterate.z[k], core->problem->centre, sizeof *core->iterate.z);
        memcpy(core->iterate.z[k], core->start, sizeof core->start);
    }
    return 1;
}

OUTLINE int guess_linear(horizon *it)
{
    return guess_constant(it, 0) && append_linear_approach(it);
}

RARE int guess_given(horizon *it, const oh_guess *given)
{
    if (!guess_constant(it, given->periods)) return 0;
    trajectory *at = &it->core->iterate;
    memcpy(at->z, given->z, (size_t)(at->periods + 1) * sizeof *at->z);
    if (given->p) memcpy(at->p, given->p, (size_t)(at->periods + 1) * sizeof *at->p);
    for (int k = 0; k <= at->periods; k++)
        for (int j = 0; j < NU; j++)
            at->z[k][NX + j] = within_bounds(it->core->problem, j, at->z[k][NX + j]);
    return 1;
}

/* A random shift of the states, in each about `sway` times as far as the iterate strays. */
RARE void random_shift(const newton *core, random_stream *random, double sway, double *shift)
{
    for (int i = 0; i < NX; i++) {
        double reach = 0;
        for (int k = 0; k <= core->iterate.periods; k++)
            reach = larger(reach, fabs(core->iterate.z[k][i] - core->problem->centre[i]));
        shift[i] = sway * reach * nearly_normal(random);
    }
}

/* Add `harmonic` half-waves of the shift to the states of the first `periods` nodes. */
RARE void add_detour(trajectory *to, const double *shift, int periods, int harmonic)
{
    const double pi = 3.141592653589793;
    for (int k = 1; k < periods && k < to->periods; k++) {
        const double share = sin(pi * harmonic * k / periods);
        for (int i = 0; i < NX; i++) to->z[k][i] += share * shift[i];
    }
}

/* The straight line to the equilibrium in `periods`, whatever the dynamics, with detours. */
RARE int guess_straight_line(horizon *it, random_stream *random, int periods, double sway)
{
    newton *core = it->core;
    const int all = (int)smaller(periods + NODE_GROUP, it->most_periods);
    double shift[NX];
    if (!guess_constant(it, all)) return 0;
    for (int k = 1; k <= all; k++)
        for (int i = 0; i < NX; i++)
            core->iterate.z[k][i] +=
                smaller(1, (double)k / periods) * (core->problem->centre[i] - core->start[i]);
    for (int harmonic = 1; harmonic <= LINE_HARMONICS; harmonic++) {
        random_shift(core, random, sway / (1 + harmonic), shift);
        add_detour(&core->iterate, shift, periods, harmonic);
    }
    return 1;
}

/* Run the plant under coloured noise that costs about `spending` in all, and keep the most
 * promising run, up to where LQR should take over. This finds optima that wait, or swing back. */
RARE int guess_random_inputs(ddp *runs, random_stream *random, int periods, double spending)
{
    const newton *core = runs->horizon->core;
    const problem *of = core->problem;
    if (!guess_constant(runs->horizon, periods)) return 0;
    const double memory = exp(-1 / log_uniform(random, 1, 1 + periods / 2.0));
    double noise[ROLLOUTS][NU] = {{0}}, spent[ROLLOUTS] = {0}, least = INFINITY;
    int chosen = 0, handover = 1;
    stage_outcome outcomes[ROLLOUTS];
    for (int r = 0; r < ROLLOUTS; r++)
        memcpy(runs->rollouts[0][r], core->start, sizeof core->start);
    for (int k = 0; k < periods; k++) {
        for (int r = 0; r < ROLLOUTS; r++) {
            for (int j = 0; j < NU; j++) {
                const double fresh = (k ? sqrt(1 - memory * memory) : 1) * nearly_normal(random);
                const double size = sqrt(spending / (periods * NU * of->metric[NX + j]));
                noise[r][j] = memory * noise[r][j] + fresh;
                runs->rollouts[k][r][NX + j] =
                    within_bounds(of, j, of->centre[NX + j] + size * noise[r][j]);
            }
        }
        stage_outcomes(of->stages, of->steps, ROLLOUTS, runs->rollouts[k][0], outcomes, NULL);
        for (int r = 0; r < ROLLOUTS; r++) {
            memcpy(runs->rollouts[k + 1][r], outcomes[r].next, sizeof outcomes[r].next);
            spent[r] += outcomes[r].cost;
            const double total = (spent[r] + transient_value(of, outcomes[r].next))
                                 * (2 * k + 2 < periods ? EARLY_HANDOVER * periods / (k + 1) : 1);
            if (total < least) least = total, chosen = r, handover = k + 1;
        }
    }
    adopt_rollout(runs, chosen, handover);
    return 1;
}

/* The best trajectory so far, with its beginning cut short or repeated. This turns one optimum
 * into its neighbour with a swing less or more. */
RARE int guess_splice(horizon *it, random_stream *random, const trajectory *best)
{
    int busy = 0; /* Until here, it is far from the equilibrium. */
    double peak = 0;
    for (int k = 0; k < best->periods; k++) {
        const double value = transient_value(it->core->problem, best->z[k]);
        peak = larger(peak, value);
        if (value > SPLICE_BUSY * peak) busy = k;
    }
    const int cut = 1 + (int)(SPLICE_RANGE * busy * uniform(random));
    const int resume = (int)(SPLICE_RANGE * busy * uniform(random));
    const int periods = (int)smaller(cut + best->periods - resume, it->most_periods);
    if (!guess_constant(it, periods)) return 0;
    for (int k = 0; k <= periods; k++)
        memcpy(it->core->iterate.z[k], best->z[k < cut ? k : k - cut + resume], sizeof *best->z);
    return 1;
}

/* The best trajectory so far, begun `delay` periods later and with detours. */
RARE int guess_variation(horizon *it, random_stream *random, const trajectory *best, int delay,
                         double sway)
{
    newton *core = it->core;
    const int periods =
        (int)larger(best->periods, smaller(best->periods + delay, it->most_periods));
    double shift[NX];
    if (!guess_constant(it, periods)) return 0;
    delay = periods - best->periods;
    memcpy(core->iterate.z + delay, best->z, (size_t)(best->periods + 1) * sizeof *best->z);
    for (int harmonic = 1; harmonic <= VARIATION_HARMONICS; harmonic++) {
        random_shift(core, random, sway / harmonic, shift);
        const double share = log_uniform(random, SHORTEST_VARIATION, LONGEST_VARIATION);
        add_detour(&core->iterate, shift, 2 + delay + (int)(share * best->periods), harmonic);
    }
    return 1;
}

#endif
