/* The inequalities of one stage: each limit of oh_limits, at each point where it holds. */
#ifndef OPTIHOLD_INEQUALITIES_H
#define OPTIHOLD_INEQUALITIES_H

#include "stage_map.h"

/* Stands for a penalty that is never paid. Its square is still finite. */
#define NO_ELASTICITY BY_PRECISION(1e100, 1e9)

/* sign * (the source's value - level) <= 0. The sources are the map's watches, then the inputs,
 * then the inputs' changes. */
typedef struct {
    int source;
    int limit; /* its place in oh_limits; -1 for one that only pads, and never binds */
    double sign, level;
    double price; /* of a unit of violation; infinite if it is hard */
    double time;  /* into the period */
    int is_in_lag; /* whether it is settled before the period's own input acts */
} inequality;

typedef struct {
    int count; /* a multiple of NODE_GROUP */
    int watches;
    inequality *each;
    double *scratch; /* a number for each source */
} inequalities;

INLINE int source_count(const inequalities *it) { return it->watches + 2 * NU; }

/* Whether it bounds an input. Those are linear, and can always be kept. */
INLINE int is_input_bound(const inequalities *it, int i)
{
    return it->each[i].source >= it->watches && it->each[i].source < it->watches + NU;
}

/* Fill in the sources that are linear in z, after the watches. For a step, pass the step. */
INLINE void read_linear_sources(const inequalities *it, const double *z, double *sources)
{
    EACH_INPUT(j) {
        sources[it->watches + j] = z[NX + j];
        sources[it->watches + NU + j] = REMEMBERS_INPUT ? z[NX + j] - z[NX - NU + j] : 0;
    }
}

/* The left-hand sides at one stage. */
OUTLINE void read_inequalities(const inequalities *it, const double *values, const double *z,
                               double *restrict sides)
{
    double *sources = it->scratch;
    for (int w = 0; w < it->watches; w++) sources[w] = values[w];
    read_linear_sources(it, z, sources);
    for (int i = 0; i < it->count; i++) {
        const inequality *one = it->each + i;
        sides[i] = one->limit < 0 ? -1 : one->sign * (sources[one->source] - one->level);
    }
}

/* Their changes along dz. */
OUTLINE void read_changes(const inequalities *it, double (*slopes)[NZ_PADDED],
                          const double *dz, double *restrict changes)
{
    double *sources = it->scratch;
    for (int w = 0; w < it->watches; w++) sources[w] = wide_dot(slopes[w], dz, NZ);
    read_linear_sources(it, dz, sources);
    for (int i = 0; i < it->count; i++) changes[i] = it->each[i].sign * sources[it->each[i].source];
}

/* For each source, the sum of its inequalities' `numbers`, signed or not. */
INLINE void sum_by_source(const inequalities *it, const double *numbers, int is_signed,
                          double *sums)
{
    for (int w = 0; w < source_count(it); w++) sums[w] = 0;
    for (int i = 0; i < it->count; i++) {
        const double sign = it->each[i].sign;
        sums[it->each[i].source] += (is_signed ? sign : sign * sign) * numbers[i];
    }
}

/* to = from + the sum of forces[i] * (inequality i's slope). */
OUTLINE void add_forces(const inequalities *it, double (*slopes)[NZ_PADDED],
                        const double *forces, const double *from, double *restrict to)
{
    const double *sums = it->scratch;
    lane total[VECTORS];
    sum_by_source(it, forces, 1, it->scratch);
    EACH_VECTOR(v, VECTORS) total[v] = lane_load(from + v * LANES);
    for (int w = 0; w < it->watches; w++)
        EACH_VECTOR(v, VECTORS) total[v] += sums[w] * lane_load(slopes[w] + v * LANES);
    EACH_VECTOR(v, VECTORS) lane_store(to + v * LANES, total[v]);
    EACH_INPUT(j) {
        const double of_change = sums[it->watches + NU + j];
        to[NX + j] += sums[it->watches + j] + of_change;
        if (REMEMBERS_INPUT) to[NX - NU + j] -= of_change;
    }
}

/* The lower triangle of to = from + the sum of stiffness[i] * (inequality i's slope)^2. */
OUTLINE void add_stiffness(const inequalities *it, double (*slopes)[NZ_PADDED],
                           const double *stiffness, const stage_hessian *from,
                           stage_hessian *restrict to)
{
    const double *sums = it->scratch;
    sum_by_source(it, stiffness, 0, it->scratch);
    UNROLL(12) for (int a = 0; a < NZ; a++) {
        lane row[VECTORS];
        EACH_VECTOR(v, VECTORS) row[v] = lane_load(from->row[a] + v * LANES);
        for (int w = 0; w < it->watches; w++) {
            const double factor = sums[w] * slopes[w][a];
            EACH_VECTOR(v, a / LANES + 1) row[v] += factor * lane_load(slopes[w] + v * LANES);
        }
        EACH_VECTOR(v, VECTORS) lane_store(to->row[a] + v * LANES, row[v]);
    }
    EACH_INPUT(j) {
        const double of_change = sums[it->watches + NU + j];
        to->row[NX + j][NX + j] += sums[it->watches + j] + of_change;
        if (!REMEMBERS_INPUT) continue;
        to->row[NX - NU + j][NX - NU + j] += of_change;
        to->row[NX + j][NX - NU + j] -= of_change;
    }
}

#endif
