/* Classical Runge-Kutta over one period from w->v->z, on the state and its sensitivities.
 *
 * With stage values y0 to y3 and dt = h / steps, one step is
 *     y1 = y0 + dt/2 f(y0),   y2 = y0 + dt/2 f(y1),   y3 = y0 + dt f(y2),
 *     y4 = (y1 + 2 y2 + y3 - y0) / 3 + dt/6 f(y3).
 * The sensitivities use this form: the stages are stored anyway, and it needs no running sum.
 * RK4 on the variational equations gives the exact derivatives of the RK4 map.
 */
#ifndef OPTIHOLD_RK4_H
#define OPTIHOLD_RK4_H

#include "running_cost.h"

#define STATES(i) UNROLL(16) for (int i = 0; i < NX; i++)
#if SMALL_PLANT
#define STAGE_LOOP UNROLL(4)
#else
#define STAGE_LOOP UNROLL(1)
#endif

/* For each stage, the multiple of f that leads to the next stage, and its share of the step. */
static const double SPAN[4] = {1.0 / 2, 1.0 / 2, 1.0, 1.0 / 6};
static const double SHARE[4] = {1.0 / 6, 1.0 / 3, 1.0 / 3, 1.0 / 6};

/* The state and the cost alone. `grid`, unless NULL, receives the state at every step. */
OUTLINE void integrate(const oh_period *w, int steps, lane *grid)
{
    lanes *v = w->v;
    const double dt = w->h / steps;
    lane x[NX], slope[NZ];
    plant_hold(v->coefficient, v->z + NX, v->held);
    v->cost = v->state_cost = splat(0);
    STATES(i) x[i] = v->z[i];
    for (int j = 0;; j++) {
        STATES(i) v->next[i] = x[i];
        if (grid) memcpy(grid + j * NX, v->next, sizeof v->next);
        if (has_cost(w, j)) add_cost(w, v->next, quadrature_weight(w, j, steps), slope);
        if (j == steps) break;

        lane y[NX], rate[NX], change[NX];
        STATES(i) y[i] = x[i], change[i] = splat(0);
        UNROLL(1) for (int s = 0; s < 4; s++) {
            plant_rate(v->coefficient, v->held, y, rate);
            STATES(i) change[i] += SHARE[s] * rate[i], y[i] = x[i] + SPAN[s] * dt * rate[i];
        }
        STATES(i) x[i] += dt * change[i];
    }
}

/* One step of x and of the sensitivity in at[0].S; fills at[0] to at[3], and at[4].S. */
INLINE void step_forward(const lane *restrict coefficient, const lane *restrict held, double dt,
                         lane *restrict x, stage *restrict at, lane *restrict spare)
{
    lane y[NX], rate[NX], change[NX], in_registers[SMALL_PLANT ? SENSITIVITIES : 1];
    lane *last_base = SMALL_PLANT ? in_registers : spare;
    STATES(i) y[i] = x[i], change[i] = splat(0);
    STAGE_LOOP for (int s = 0; s < 4; s++) {
        const lane span = splat(SPAN[s] * dt);
        plant_linearise(coefficient, held, span, y, rate, at[s].saved);
        STATES(i) change[i] += SHARE[s] * rate[i], y[i] = x[i] + span * rate[i];
        if (s == 3) {
            UNROLL(32) for (int e = 0; e < SENSITIVITIES; e++)
                last_base[e] = ((at[1].S[e] - at[0].S[e]) + at[3].S[e] + 2.0 * at[2].S[e]) * (1.0 / 3);
        }
        plant_advance(coefficient, held, span, at[s].saved, at[s].S, s < 3 ? at[0].S : last_base,
                      at[s + 1].S);
    }
    STATES(i) x[i] += dt * change[i];
}

/* The state, the cost and their first derivatives, leaving the tape for sweep_backward. */
OUTLINE void sweep_forward(const oh_period *w, int with_gauss_newton)
{
    lanes *v = w->v;
    const double dt = w->h / w->steps;
    lane x[NX];
    plant_hold(v->coefficient, v->z + NX, v->held);
    v->cost = v->state_cost = splat(0);
    STATES(i) x[i] = v->z[i];
    for (int j = 0;; j++) {
        stage *at = v->tape + 4 * j;
        STATES(i) v->next[i] = x[i];
        if (has_cost(w, j)) add_cost_derivatives(w, j, v->next, at->S, with_gauss_newton);
        if (j == w->steps) break;
        step_forward(v->coefficient, v->held, dt, x, at, v->spare_S);
    }
}

/* Carry the costate back over one step, adding each stage's S' (costate . f_zz) S to H. */
INLINE void step_backward(const lane *restrict coefficient, const lane *restrict held, double dt,
                          lane *restrict costate, const stage *restrict at, lane *restrict H)
{
    /* How much y4 takes from y0 to y3 directly. */
    static const double direct[4] = {-1.0 / 3, 1.0 / 3, 2.0 / 3, 1.0 / 3};
    lane later[NX], earlier[NX], total[NX];
    STATES(i) later[i] = costate[i], total[i] = splat(0);
    STAGE_LOOP for (int s = 3; s >= 0; s--) {
        const lane span = splat(SPAN[s] * dt);
        plant_add_curvature(coefficient, held, span, at[s].saved, later, at[s].S, H);
        STATES(i) earlier[i] = direct[s] * costate[i];
        plant_pull_back(coefficient, held, span, at[s].saved, later, earlier);
        STATES(i) later[i] = earlier[i], total[i] += earlier[i];
    }
    STATES(i) costate[i] = total[i];
}

/* The second derivatives of the flow, contracted with p and with the running cost's slopes.
 * Going backward gives them without ever forming the n^3 tensor. */
OUTLINE void sweep_backward(const oh_period *w, const lane *p)
{
    lanes *v = w->v;
    const double dt = w->h / w->steps;
    lane costate[NX];
    STATES(i) costate[i] = p[i];
    plant_clear_curvature(v->curvature);
    for (int j = w->steps; j > 0; j--) {
        if (w->intersample) STATES(i) costate[i] += w->grid[j * NX + i];
        step_backward(v->coefficient, v->held, dt, costate, v->tape + 4 * (j - 1), v->curvature);
    }
}

#endif
