/* The cost of one period, as a weighted sum of the running cost over the integrator's points. */
#ifndef OPTIHOLD_RUNNING_COST_H
#define OPTIHOLD_RUNNING_COST_H

#include "workspace.h"

/* Add `weight` times the running cost at (x, held input), and give that term's gradient in z. */
OUTLINE void add_cost(const oh_period *w, const lane *x, double weight, lane *restrict slope)
{
    lanes *v = w->v;
    const lane *u = v->z + NX;
    lane value = splat(0), state_value = splat(0);
    if (SIMPLE_COST || w->is_diagonal) {
        UNROLL(16) for (int i = 0; i < NZ; i++) {
            const lane deviation = (i < NX ? x[i] : u[i - NX]) - w->centre[i];
            slope[i] = weight * w->diagonal[i] * deviation;
            if (i < NX) state_value += slope[i] * deviation;
            else value += slope[i] * deviation;
        }
        v->cost += 0.5 * (state_value + value);
        v->state_cost += 0.5 * state_value;
        return;
    }
    if (HAS_RUNNING_COST && w->cost_kind == OH_GENERATED_COST) {
        lane resting[NU];
        for (int j = 0; j < NU; j++) resting[j] = splat(w->centre[NX + j]);
        plant_cost(&v->c, x, resting, &state_value, slope);
        plant_cost(&v->c, x, u, &value, slope);
        for (int i = 0; i < NZ; i++) slope[i] *= weight;
        v->cost += weight * value;
        v->state_cost += weight * state_value;
        return;
    }
    lane deviation[NZ];
    for (int i = 0; i < NZ; i++) {
        deviation[i] = (i < NX ? x[i] : u[i - NX]) - w->centre[i];
        slope[i] = splat(0);
    }
    for (int r = 0; r < w->cost_pattern.rows; r++) {
        const int i = w->weight_row[r], end = w->weight_start[r + 1];
        int e = w->weight_start[r];
        lane sum = splat(0);
        for (; e < end && w->weight_column[e] < NX; e++)
            sum += v->weight[e] * deviation[w->weight_column[e]];
        if (i < NX) state_value += sum * deviation[i];
        for (; e < end; e++) sum += v->weight[e] * deviation[w->weight_column[e]];
        value += sum * deviation[i];
        slope[i] = weight * sum;
    }
    v->cost += 0.5 * weight * value;
    v->state_cost += 0.5 * weight * state_value;
}

/* Add point j's part of the cost, its gradient and, if wanted, its Gauss-Newton Hessian. Point 0
 * is the period's start, and comes first. The slope in x stays in w->grid for the backward pass. */
OUTLINE void add_cost_derivatives(const oh_period *w, int j, double weight, const lane *x,
                                  const lane *S, int with_gauss_newton)
{
    lanes *v = w->v;
    const sparsity *pattern = &w->cost_pattern;
    lane slope[NZ];
    add_cost(w, x, weight, slope);
    if (SIMPLE_COST) with_gauss_newton = 0;

    if (with_gauss_newton) {
        const int generated = HAS_RUNNING_COST && w->cost_kind == OH_GENERATED_COST;
        const lane *entry = generated ? v->cost_entry : v->weight;
        if (generated) plant_cost_hessian(&v->c, x, v->z + NX, v->cost_entry);
        for (int e = 0; e < pattern->start[pattern->rows]; e++)
            v->cost_entry[e] = weight * entry[e];
    }
    if (SIMPLE_COST || j == 0) { /* Here dz/dz is the identity, and the sums begin. */
        UNROLL(16) for (int i = 0; i < NZ; i++) v->gradient[i] = slope[i];
        if (!with_gauss_newton) return;
        memset(v->gauss_newton, 0, sizeof v->gauss_newton);
        for (int r = 0; r < pattern->rows; r++)
            for (int e = pattern->start[r]; e < pattern->start[r + 1]; e++)
                v->gauss_newton[pattern->row[r] * WIDTH + pattern->column[e]] = v->cost_entry[e];
        return;
    }
    memcpy(w->grid + j * NX, slope, NX * sizeof(lane));
    S = full_sensitivity(v, S);
    for (int b = 0; b < NZ; b++) {
        lane sum = b < NX ? v->gradient[b] : v->gradient[b] + slope[b];
        UNROLL(8) for (int i = 0; i < NX; i++) sum += slope[i] * S[i * WIDTH + b];
        v->gradient[b] = sum;
    }
    if (with_gauss_newton) add_quadratic_form(pattern, v->cost_entry, S, v->gauss_newton);
}

#endif
