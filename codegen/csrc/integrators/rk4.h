/* Classical Runge-Kutta over one period from w->v->z: the state, and its derivatives in z. */
#ifndef OPTIHOLD_RK4_H
#define OPTIHOLD_RK4_H

#include "running_cost.h"

#define STATES(i) UNROLL(16) for (int i = 0; i < NX; i++)

/* The state takes the usual form of the step, which leaves an equilibrium exactly in place. */
static const double SHARE[4] = {1.0 / 6, 1.0 / 3, 1.0 / 3, 1.0 / 6};

OUTLINE void begin_period(lanes *v)
{
    plant_hold(v->c.coefficient, v->z + NX, v->c.held);
    v->cost = v->state_cost = splat(0);
}

/* The state and the cost alone. `grid`, unless NULL, receives the state at every step. */
OUTLINE void integrate(const oh_period *w, int steps, lane *grid)
{
    lanes *v = w->v;
    const double dt = w->h / steps;
    lane x[NX], slope[NZ];
    turn turns[TURNS + 1];
    begin_period(v);
    plant_begin_turns(&v->c, v->z, dt / 2, turns);
    STATES(i) x[i] = v->z[i];
    for (int j = 0;; j++) {
        STATES(i) v->next[i] = x[i];
        if (grid) memcpy(grid + j * NX, v->next, sizeof v->next);
        if (has_cost(w, j)) add_cost(w, v->next, quadrature_weight(w, j, steps), slope);
        if (j == steps) break;

        lane y[NX], rate[NX], change[NX];
        STATES(i) y[i] = x[i], change[i] = splat(0);
        UNROLL(1) for (int s = 0; s < 4; s++) {
            plant_rate(&v->c, turns, y, rate);
            turn_after_stage(turns, s);
            STATES(i) change[i] += SHARE[s] * rate[i], y[i] = x[i] + SPAN[s] * dt * rate[i];
        }
        STATES(i) x[i] += dt * change[i];
    }
}

/* The state, the cost and their first derivatives, leaving the tape for sweep_backward.
 *
 * The state is one long chain of dependent operations. The sensitivities therefore run a step
 * behind it, a part after each stage, and give the processor work to do while it waits. */
OUTLINE void sweep_steps(const oh_period *w, int steps, const double span[4], int with_gauss_newton)
{
    lanes *v = w->v;
    const double dt = w->h / steps;
    lane *x = v->next, y[NX], rate[NX], change[NX];
    turn turns[TURNS + 1];
    begin_period(v);
    plant_begin_turns(&v->c, v->z, dt / 2, turns);
    for (int s = 0; s < 4; s++) plant_stage(&v->c, splat(span[s]), v->c.staged[s]);
    STATES(i) y[i] = v->z[i];
    for (int j = 0; j <= steps; j++) {
        stage *at = v->tape + 4 * j;
        STATES(i) x[i] = y[i], change[i] = splat(0);
        STAGE_LOOP for (int s = 0; s < 4; s++) {
            if (j < steps) {
                plant_linearise(&v->c, v->c.staged[s], turns, y, rate, at[s].saved);
                turn_after_stage(turns, s);
                STATES(i) change[i] += SHARE[s] * rate[i];
                STATES(i) y[i] = x[i] + span[s] * rate[i];
            }
            FENCE();
            if (j > 0) plant_advance(&v->c, at - 4, s), end_part(at - 4, s);
        }
        STATES(i) y[i] = x[i] + dt * change[i];
        if (has_cost(w, j)) add_cost_derivatives(w, j, x, at->S, with_gauss_newton);
    }
}

INLINE void sweep_forward(const oh_period *w, int with_gauss_newton)
{
    sweep_steps(w, w->steps, w->span, with_gauss_newton);
}

/* The second derivatives of the flow, contracted with p and with the running cost's slopes.
 * The costate goes backward, and each stage adds Z' (costate . f_zz) Z: no n^3 tensor is formed. */
OUTLINE void sweep_backward(const oh_period *w, const lane *p)
{
    lanes *v = w->v;
    lane costate[NX], later[NX], earlier[NX], total[NX];
    STATES(i) costate[i] = p[i];
    plant_clear_curvature(v->curvature);
    for (int j = w->steps; j > 0; j--) {
        const stage *at = v->tape + 4 * (j - 1);
        if (w->intersample) STATES(i) costate[i] += w->grid[j * NX + i];
        STATES(i) total[i] = later[i] = costate[i];
        STAGE_LOOP for (int s = 3; s >= 0; s--) {
            STATES(i) earlier[i] = (s ? MIX[s - 1] : MIX_OF_START) * costate[i];
            plant_pull_back(&v->c, v->c.staged[s], at[s].saved, later, earlier);
            plant_add_curvature(&v->c, v->c.staged[s], at[s].saved, later, at[s].S, v->curvature);
            STATES(i) later[i] = earlier[i], total[i] += earlier[i];
            FENCE();
        }
        STATES(i) costate[i] = total[i];
    }
    plant_finish_curvature(v->curvature);
}

#endif
