/* The passes of any explicit Runge-Kutta method, from its tableau. See passes.h.
 *
 * Stage s has the state y[s] = x + sum of A[s][r] k[r] and the change k[s] = dt f(y[s]). The step
 * ends at x + sum of B[s] k[s], and its intersample cost is dt times the sum of B[s] L(y[s]).
 * The same recurrence on the variational equations gives the exact derivatives of that map.
 */
#ifndef OPTIHOLD_EXPLICIT_H
#define OPTIHOLD_EXPLICIT_H

#define COST_POINTS STAGES
#define SPARE_STAGES STAGES /* They hold the changes of the sensitivities. */

#include "passes.h"

/* The sums that fit the vector registers at once. */
#define SUMS 8

INLINE void combine_some(int width, const lane *base, double scale, const double *weight, int terms,
                         const lane *term, size_t stride, lane *to)
{
    lane sum[SUMS];
    UNROLL(SUMS) for (int i = 0; i < width; i++) sum[i] = splat(0);
    UNROLL(1) for (int r = 0; r < terms; r++, term += stride) {
        if (weight[r] == 0) continue;
        UNROLL(SUMS) for (int i = 0; i < width; i++) sum[i] += weight[r] * term[i];
    }
    UNROLL(SUMS) for (int i = 0; i < width; i++) to[i] = base[i] + scale * sum[i];
}

/* to = base + scale * (sum of weight[r] * term r), where the terms lie `stride` lanes apart. */
INLINE void combine(int width, const lane *base, double scale, const double *weight, int terms,
                    const lane *term, size_t stride, lane *to)
{
    const int whole = width / SUMS * SUMS;
    UNROLL(1) for (int i = 0; i < whole; i += SUMS)
        combine_some(SUMS, base + i, scale, weight, terms, term + i, stride, to + i);
    combine_some(width - whole, base + whole, scale, weight, terms, term + whole, stride,
                 to + whole);
}

/* The state after s stages of a step from x. After all of them, the step's end. */
OUTLINE void state_after(int s, const lane *x, double dt, const lane *rates, lane *y)
{
    combine(NX, x, dt, s < STAGES ? TABLEAU_A[s] : TABLEAU_B, s, rates, NX, y);
}

INLINE int has_cost(const oh_period *w, int j, int s)
{
    if (j == 0 && s == 0) return w->cost_kind != OH_NO_COST;
    return w->intersample && TABLEAU_B[s] != 0;
}

INLINE double quadrature_weight(const oh_period *w, int s, double dt)
{
    return w->intersample ? dt * TABLEAU_B[s] : w->h;
}

OUTLINE void integrate(const oh_period *w, int steps, lane *grid)
{
    lanes *v = w->v;
    const double dt = w->h / steps;
    lane *x = v->next, y[NX], rates[STAGES * NX], slope[NZ];
    begin_period(v);
    STATES(i) x[i] = y[i] = v->z[i];
    for (int j = 0;; j++) {
        if (grid) memcpy(grid + j * NX, x, sizeof v->next);
        if (j == steps) break;
        UNROLL(1) for (int s = 0; s < STAGES; s++) {
            if (has_cost(w, j, s)) add_cost(w, y, quadrature_weight(w, s, dt), slope);
            plant_rate(&v->c, NULL, y, rates + s * NX);
            state_after(s + 1, x, dt, rates, y);
        }
        STATES(i) x[i] = y[i];
    }
}

OUTLINE void sweep_forward(const oh_period *w, int with_gauss_newton, lane *grid)
{
    static const lane zeros[SENSITIVITIES];
    lanes *v = w->v;
    const double dt = w->h / w->steps;
    stage *changes = v->tape + STAGES * w->steps + 1;
    lane *x = v->next, y[NX], rates[STAGES * NX];
    begin_period(v);
    plant_stage(&v->c, splat(dt), v->c.staged[0]);
    STATES(i) x[i] = y[i] = v->z[i];
    for (int j = 0;; j++) {
        stage *at = v->tape + STAGES * j;
        if (grid) memcpy(grid + j * NX, x, sizeof v->next);
        if (j == w->steps) break;
        UNROLL(1) for (int s = 0; s < STAGES; s++) {
            if (has_cost(w, j, s))
                add_cost_derivatives(w, STAGES * j + s, quadrature_weight(w, s, dt), y, at[s].S,
                                     with_gauss_newton);
            plant_linearise(&v->c, v->c.staged[0], NULL, y, rates + s * NX, at[s].saved);
            state_after(s + 1, x, dt, rates, y);
#define CHANGE(column, first, rows, kept)                                                          \
    column(&v->c, v->c.staged[0], at[s].saved, at[s].S + first, zeros, changes[s].S + first);      \
    FENCE();
            PLANT_COLUMNS(CHANGE)
            combine(SENSITIVITIES, at->S, 1, s + 1 < STAGES ? TABLEAU_A[s + 1] : TABLEAU_B, s + 1,
                    changes->S, sizeof(stage) / sizeof(lane), at[s + 1].S);
        }
        STATES(i) x[i] = y[i];
    }
}

OUTLINE void sweep_backward(const oh_period *w, const lane *p, const lane *jumps)
{
    lanes *v = w->v;
    lane costate[NX], of_change[NX], of_state[STAGES][NX]; /* the adjoints of x, k[s] and y[s] */
    STATES(i) costate[i] = p[i];
    plant_clear_curvature(v->curvature);
    for (int j = w->steps - 1; j >= 0; j--) {
        const stage *at = v->tape + STAGES * j;
        if (jumps) STATES(i) costate[i] += jumps[(j + 1) * NX + i];
        UNROLL(1) for (int s = STAGES - 1; s >= 0; s--) {
            STATES(i) of_change[i] = TABLEAU_B[s] * costate[i], of_state[s][i] = splat(0);
            UNROLL(1) for (int r = s + 1; r < STAGES; r++)
                if (TABLEAU_A[r][s] != 0)
                    STATES(i) of_change[i] += TABLEAU_A[r][s] * of_state[r][i];
            if (j + s > 0 && has_cost(w, j, s))
                memcpy(of_state[s], w->grid + (STAGES * j + s) * NX, sizeof of_state[s]);
            plant_pull_back(&v->c, v->c.staged[0], at[s].saved, of_change, of_state[s]);
            plant_add_curvature(&v->c, v->c.staged[0], at[s].saved, of_change, at[s].S,
                                v->curvature);
        }
        UNROLL(1) for (int s = 0; s < STAGES; s++) STATES(i) costate[i] += of_state[s][i];
    }
    plant_finish_curvature(v->curvature);
}

#endif
