/* What an integrator provides: three passes over one period from w->v->z.
 *
 * Before including this it defines COST_POINTS, how often a step may sample the running cost, and
 * SPARE_STAGES, how many stages of scratch it wants after the tape. It may also define
 * PASS_BYTES and STEP_BYTES of w->pass_memory, once and for each step with derivatives; PASS_HINTS,
 * how many numbers it gets as w->hints; and EXTRA_STEPS(w, steps), which divide the first step into
 * pieces whose ends grow by PIECE_GROWTH(steps). The grid and the tape count those as steps.
 */
#ifndef OPTIHOLD_PASSES_H
#define OPTIHOLD_PASSES_H

#ifndef PASS_BYTES
#define PASS_BYTES 0
#define STEP_BYTES 0
#define PASS_HINTS 0
#define EXTRA_STEPS(w, steps) 0
#define PIECE_GROWTH(steps) 1
#endif

#include "running_cost.h"

/* The state and the cost alone. `grid`, unless NULL, receives the state at every step. */
OUTLINE void integrate(const oh_period *w, int steps, lane *grid);

/* The same at the period's own steps, with first derivatives. It leaves the tape for
 * sweep_backward, with all of dx/dz after j steps in tape[STAGES * j].S. */
OUTLINE void sweep_forward(const oh_period *w, int with_gauss_newton, lane *grid);

/* The second derivatives of the flow, contracted with p and with the running cost's slopes.
 * The costate goes backward, and each stage adds Z' (costate . f_zz) Z: no n^3 tensor is formed.
 * `jumps`, unless NULL, has a row for each point of the grid, which the costate gains there. */
OUTLINE void sweep_backward(const oh_period *w, const lane *p, const lane *jumps);

OUTLINE void begin_period(lanes *v)
{
    return_to_equilibrium(&v->c);
    plant_hold(v->c.coefficient, v->z + NX, v->c.held);
    v->cost = v->state_cost = splat(0);
}

#endif
