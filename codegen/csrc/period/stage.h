/* What the generated functions and the passes of rk4.h share. plant.h includes this.
 *
 * With dt = h / steps, the stages of one RK4 step are
 *     y1 = y0 + dt/2 f(y0),   y2 = y0 + dt/2 f(y1),   y3 = y0 + dt f(y2),   y4 = y0 + dt/6 f(y3),
 * and the step ends at (y1 + 2 y2 + y3 - 4 y0) / 3 + y4. The sensitivities use this form, since
 * with each stage's span folded into f_z it is all multiply-adds. RK4 on the variational equations
 * gives the exact derivatives of the RK4 map.
 */
#ifndef OPTIHOLD_STAGE_H
#define OPTIHOLD_STAGE_H

#include "dense.h"
#include "lane_math.h"

static const double SPAN[4] = {1.0 / 2, 1.0 / 2, 1.0, 1.0 / 6}; /* times dt */
static const double MIX[4] = {1.0 / 3, 2.0 / 3, 1.0 / 3, 1.0};  /* of y1 to y4 in the step's end */
#define MIX_OF_START (-4.0 / 3)

#if SMALL_PLANT
#define STAGE_LOOP UNROLL(4)
#else
#define STAGE_LOOP UNROLL(1)
#endif

/* What stays the same through a period. */
typedef struct {
    lane coefficient[COEFFICIENTS], held[HELD], staged[4][STAGED];
} constants;

/* An angle that changes at a steady rate through the period, such as a heading under a held turn
 * rate. Its sine and cosine follow by rotating through half a step at a time. */
typedef struct {
    lane sine, cosine;
    lane step_sine, step_versine; /* 1 - cos keeps digits that cos itself would round away. */
} turn;

OUTLINE void begin_turn(turn *it, lane angle, lane half_step)
{
    lane sine, cosine;
    lane_sincos(angle, &it->sine, &it->cosine);
    lane_sincos(0.5 * half_step, &sine, &cosine);
    it->step_sine = 2.0 * sine * cosine, it->step_versine = 2.0 * sine * sine;
}

/* Time moves on by half a step after stages 0 and 2. */
INLINE void turn_after_stage(turn *turns, int s)
{
    UNROLL(4) for (int k = 0; k < (s % 2 ? 0 : TURNS); k++) {
        const turn it = turns[k];
        turns[k].sine += it.step_sine * it.cosine - it.step_versine * it.sine;
        turns[k].cosine -= it.step_sine * it.sine + it.step_versine * it.cosine;
    }
}

/* What the forward pass leaves at each stage for the backward pass. */
typedef struct {
    lane S[SENSITIVITIES]; /* d(the stage's state)/dz; within a step, only what f_zz multiplies */
    lane saved[SAVED];
} stage;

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

INLINE void end_part(stage *at, int part) {}

#else

#define ADVANCE(column, first, rows, kept)                                         \
    column(c, c->staged[part], at[part].saved, at[part].S + first, at[0].S + first, \
           at[part + 1].S + first);                                                \
    FENCE()

INLINE void end_part(stage *at, int part)
{
    if (part < 3) return;
    UNROLL(4) for (int e = 0; e < SENSITIVITIES; e++)
        at[4].S[e] += MIX_OF_START * at[0].S[e] + MIX[0] * at[1].S[e] + MIX[1] * at[2].S[e]
                      + MIX[2] * at[3].S[e];
}

#endif

#endif
