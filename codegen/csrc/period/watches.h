/* States and constraints at the ends of integrator steps, and their derivatives in z.
 *
 * All of it is read off the grid and the tape that a forward pass leaves, so it is the same for
 * every integrator, and a period without watches pays nothing.
 */
#ifndef OPTIHOLD_WATCHES_H
#define OPTIHOLD_WATCHES_H

#include "passes.h"
#include "transpose.h"

#define HAS_CURVED_CONSTRAINTS (CONSTRAINT_CURVATURES > 0)

/* One block of memory, with the arrays after the struct. */
struct watch_list {
    int count;
    oh_watch *watches;
    int *value_order, *slope_order; /* byte offsets for scatter, into `grid` and into the lanes */
    lane *grid;                     /* (steps + 1, NX) states, then (steps + 1, CONSTRAINTS) */
    lane *jumps;                    /* (steps + 1, NX): the sum of multiplier * g_x at each step */
    lane *multipliers;
    lane curvature[HAS_CURVED_CONSTRAINTS ? WIDTH * WIDTH : 1]; /* sum of Z' multiplier g_zz Z */
};

/* Where in the grid a function's value lies. */
INLINE int value_place(const oh_period *w, int step, int function)
{
    if (function < NX) return step * NX + function;
    return (all_steps(w) + 1) * NX + step * CONSTRAINTS + function - NX;
}

RARE watch_list *new_watch_list(const oh_period *w, memory_pool *pool, int count,
                                const oh_watch *watches)
{
    const size_t points = (size_t)all_steps(w) + 1, values = points * (NX + CONSTRAINTS);
    const size_t bytes = sizeof(watch_list) + (values + points * NX + count) * sizeof(lane)
                         + count * (sizeof(oh_watch) + (1 + NZ_PADDED) * sizeof(int));
    watch_list *it = bytes <= INT32_MAX ? zeroed_new(pool, bytes) : NULL; /* Offsets are ints. */
    if (!it) return NULL;
    it->count = count;
    it->grid = (lane *)(it + 1), it->jumps = it->grid + values;
    it->multipliers = it->jumps + points * NX;
    it->watches = (oh_watch *)(it->multipliers + count);
    it->value_order = (int *)(it->watches + count), it->slope_order = it->value_order + count;
    for (int k = 0; k < count; k++) {
        const oh_watch watch = it->watches[k] = watches[k];
        int *row = it->slope_order + k * NZ_PADDED;
        it->value_order[k] = value_place(w, watch.step, watch.function) * (int)sizeof(lane);
        if (watch.function < NX) lay_out_sensitivity(watch.step, watch.function, row);
        else
            for (int j = 0; j < NZ; j++)
                row[j] = OFFSET(constraint_slope, (watch.function - NX) * WIDTH + j);
    }
    return it;
}

/* Complete the grid with the constraints, and write every watched value. */
OUTLINE void put_watched_values(const oh_period *w, double *to, int rows)
{
    const watch_list *it = w->watched;
    for (int k = 0, done = -1; CONSTRAINTS && k < it->count; k++) {
        const int step = it->watches[k].step;
        if (it->watches[k].function < NX || step == done) continue;
        plant_constraints(&w->v->c, it->grid + step * NX, w->v->z + NX,
                          it->grid + value_place(w, done = step, NX));
    }
    scatter(it->grid, it->value_order, it->count, to, it->count, rows);
}

/* slope = g_z d(x, u)/dz for constraint c, from the nonzeros of every g_z. */
OUTLINE void chain_constraint(int c, const lane *g_z, const lane *S, lane *restrict slope)
{
    lane sum[WIDTH];
    UNROLL(18) for (int j = 0; j < WIDTH; j++) sum[j] = splat(0);
    for (int e = constraint_slope_start[c]; e < constraint_slope_start[c + 1]; e++) {
        const lane *row = sensitivity_row(S, constraint_slope_column[e]);
        UNROLL(18) for (int j = 0; j < NZ; j++) sum[j] += g_z[e] * row[j];
    }
    UNROLL(18) for (int j = 0; j < NZ; j++) slope[j] = sum[j];
}

/* The generated constraints among watches `first` to `end` - 1, which share a step. Only those are
 * read, since another may not be finite there. */
OUTLINE void expand_constraints(const oh_period *w, int first, int end, int with_multipliers)
{
    watch_list *it = w->watched;
    lanes *v = w->v;
    const int step = it->watches[first].step;
    const sparsity *pattern = &CONSTRAINT_CURVATURE_PATTERN;
    const lane *S = full_sensitivity(v, v->tape[STAGES * step].S);
    lane *g_z = v->constraint_entry, *g_zz = CURVATURES_AFTER(g_z), *W = v->cost_entry;
    int is_curved = 0;
    plant_constraint_derivatives(&v->c, it->grid + step * NX, v->z + NX, g_z, g_zz);
    for (int e = 0; e < pattern->start[pattern->rows]; e++) W[e] = splat(0);
    for (int k = first; k < end; k++) {
        const int c = it->watches[k].function - NX;
        if (c < 0) continue;
        chain_constraint(c, g_z, S, v->constraint_slope + c * WIDTH);
        if (!with_multipliers) continue;
        for (int e = constraint_slope_start[c]; e < constraint_slope_start[c + 1]; e++)
            if (constraint_slope_column[e] < NX)
                it->jumps[step * NX + constraint_slope_column[e]] += it->multipliers[k] * g_z[e];
        for (int e = constraint_hessian_start[c]; e < constraint_hessian_start[c + 1]; e++)
            W[constraint_hessian_place[e]] += it->multipliers[k] * g_zz[e], is_curved = 1;
    }
    if (HAS_CURVED_CONSTRAINTS && is_curved) add_quadratic_form(pattern, W, S, it->curvature);
}

/* Write every watched slope. With multipliers, also make the jumps and the list's curvature. */
OUTLINE void put_watched_slopes(const oh_period *w, const double *multipliers, double *to, int rows)
{
    watch_list *it = w->watched;
    const int count = it->count;
    if (multipliers) {
        gather(multipliers, count, rows, count, it->multipliers);
        memset(it->jumps, 0, (all_steps(w) + 1) * NX * sizeof(lane));
        memset(it->curvature, 0, sizeof it->curvature);
    }
    /* The constraints' slopes have room for one step. Those of the states stay on the tape. */
    for (int first = 0, end = 0; first < count; first = end) {
        int has_constraints = 0;
        for (; end < count; end++) {
            const oh_watch watch = it->watches[end];
            if (CONSTRAINTS && watch.step != it->watches[first].step) break;
            if (watch.function >= NX) has_constraints = 1;
            else if (multipliers)
                it->jumps[watch.step * NX + watch.function] += it->multipliers[end];
        }
        if (CONSTRAINTS && has_constraints) expand_constraints(w, first, end, multipliers != NULL);
        scatter(w->v, it->slope_order + first * NZ_PADDED, (end - first) * NZ_PADDED,
                to + first * NZ_PADDED, (ptrdiff_t)count * NZ_PADDED, rows);
    }
}

#endif
