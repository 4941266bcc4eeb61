/* The tuned passes of classical Runge-Kutta. See passes.h.
 *
 * With dt = h / steps, the stages of one step are
 *     y1 = y0 + dt/2 f(y0),   y2 = y0 + dt/2 f(y1),   y3 = y0 + dt f(y2),   y4 = y0 + dt/6 f(y3),
 * and the step ends at (y1 + 2 y2 + y3 - 4 y0) / 3 + y4. The sensitivities use this form, since
 * with each stage's span folded into f_z it is all multiply-adds. RK4 on the variational equations
 * gives the exact derivatives of the RK4 map. The state takes the usual form of the step, which
 * leaves an equilibrium exactly in place. The intersample cost is Simpson's rule on the grid.
 */
#ifndef OPTIHOLD_RK4_H
#define OPTIHOLD_RK4_H

#define COST_POINTS 1
#define SPARE_STAGES 0

#include "passes.h"
#include "turns.h"

static const double SPAN[4] = {1.0 / 2, 1.0 / 2, 1.0, 1.0 / 6}; /* times dt */
static const double MIX[4] = {1.0 / 3, 2.0 / 3, 1.0 / 3, 1.0};  /* of y1 to y4 in the step's end */
#define MIX_OF_START (-4.0 / 3)

#if SMALL_PLANT
#define STAGE_LOOP UNROLL(4)
#else
#define STAGE_LOOP UNROLL(1)
#endif

/* Time moves on by half a step after stages 0 and 2. */
INLINE void turn_after_stage(turn *turns, int s)
{
    if (s % 2 == 0) advance_turns(turns);
}

/* One step of the sensitivities, from at[0].S to at[4].S, is done in four parts. A small plant
 * takes a quarter of its columns in each, through all the stages in registers. A larger one takes
 * all its columns through one stage, in memory. `first` and `rows` locate a column in S, and only
 * its first `kept` entries are needed between steps. */
#if SMALL_PLANT

#define ADVANCE(column, first, rows, kept)                                         \
    if (part == (4 * first + 2 * rows) / SENSITIVITIES) {                          \
        const lane *base = at[0].S + first;                                        \
        lane y[rows], next[rows], end[rows];                                       \
        UNROLL(32) for (int i = 0; i < rows; i++)                                  \
            y[i] = base[i], end[i] = MIX_OF_START * base[i];                       \
        UNROLL(4) for (int s = 0; s < 4; s++) {                                    \
            column(c, c->staged[s], at[s].saved, y, base, next);                   \
            UNROLL(32) for (int i = 0; i < rows; i++) {                            \
                y[i] = next[i], end[i] += MIX[s] * next[i];                        \
                if (s == 3 || i < kept) at[s + 1].S[first + i] = s < 3 ? y[i] : end[i]; \
            }                                                                      \
        }                                                                          \
        FENCE();                                                                   \
    }

#else

#define ADVANCE(column, first, rows, kept)                                         \
    column(c, c->staged[part], at[part].saved, at[part].S + first, at[0].S + first, \
           at[part + 1].S + first);                                                \
    FENCE();

#endif

INLINE void advance(const constants *c, stage *at, int part)
{
    PLANT_COLUMNS(ADVANCE)
    if (SMALL_PLANT || part < 3) return;
    UNROLL(4) for (int e = 0; e < SENSITIVITIES; e++)
        at[4].S[e] += MIX_OF_START * at[0].S[e] + MIX[0] * at[1].S[e] + MIX[1] * at[2].S[e]
                      + MIX[2] * at[3].S[e];
}

/* Whether grid point j counts: all do under Simpson's rule, else only the sample. */
INLINE int has_cost(const oh_period *w, int j)
{
    return w->intersample || (j == 0 && w->cost_kind != OH_NO_COST);
}

INLINE double quadrature_weight(const oh_period *w, int j, int steps)
{
    if (!w->intersample) return w->h;
    return w->h / (3 * steps) * (j == 0 || j == steps ? 1 : j % 2 ? 4 : 2);
}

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
            STATES(i) change[i] += TABLEAU_B[s] * rate[i], y[i] = x[i] + SPAN[s] * dt * rate[i];
        }
        STATES(i) x[i] += dt * change[i];
    }
}

/* The state is one long chain of dependent operations. The sensitivities therefore run a step
 * behind it, a part after each stage, and give the processor work to do while it waits. */
OUTLINE void sweep_forward(const oh_period *w, int with_gauss_newton, lane *grid)
{
    lanes *v = w->v;
    const int steps = w->steps;
    const double dt = w->h / steps;
    const double span[4] = {SPAN[0] * dt, SPAN[1] * dt, SPAN[2] * dt, SPAN[3] * dt};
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
                STATES(i) change[i] += TABLEAU_B[s] * rate[i];
                STATES(i) y[i] = x[i] + span[s] * rate[i];
            }
            FENCE();
            if (j > 0) advance(&v->c, at - 4, s);
        }
        STATES(i) y[i] = x[i] + dt * change[i];
        if (grid) memcpy(grid + j * NX, x, sizeof v->next);
        if (has_cost(w, j))
            add_cost_derivatives(w, j, quadrature_weight(w, j, steps), x, at->S, with_gauss_newton);
    }
}

OUTLINE void sweep_backward(const oh_period *w, const lane *p, const lane *jumps)
{
    lanes *v = w->v;
    lane costate[NX], later[NX], earlier[NX], total[NX];
    STATES(i) costate[i] = p[i];
    plant_clear_curvature(v->curvature);
    for (int j = w->steps; j > 0; j--) {
        const stage *at = v->tape + 4 * (j - 1);
        if (w->intersample) STATES(i) costate[i] += w->grid[j * NX + i];
        if (jumps) STATES(i) costate[i] += jumps[j * NX + i];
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
