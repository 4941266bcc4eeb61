/* Batches of periods: rows go onto lanes, through the passes of rk4.h, and back into rows. */
#include "rk4.h"
#include "transpose.h"

oh_dimensions oh_sizes(void)
{
    return (oh_dimensions){NX, NU, PARAMETERS, LANES, HAS_RUNNING_COST, SMOOTH, 4 * sizeof(stage)};
}

OUTLINE void load_points(const oh_period *w, int rows, const double *x, size_t x_stride,
                         const double *u, size_t u_stride)
{
    gather(x, x_stride, rows, NX, w->v->z);
    gather(u, u_stride, rows, NU, w->v->z + NX);
}

/* Returns zero in the lanes where p is finite. */
OUTLINE lane sweep_backward_from(const oh_period *w, int rows, const double *p)
{
    lane costate[NX], fault = splat(0);
    gather(p, NX, rows, NX, costate);
    STATES(i) fault += costate[i] * 0.0;
    sweep_backward(w, costate);
    return fault;
}

/* Scatter into rows `first` onward of an output that has `width` columns, unless it is NULL. */
INLINE lane put(const oh_period *w, const int *order, int width, double *to, size_t first, int rows)
{
    if (!to) return splat(0);
    return scatter(w->v, order, width, to + first * width, width, rows);
}

RARE lane put_grid(const oh_period *w, double *to, int rows)
{
    const size_t width = (size_t)(w->steps + 1) * NX;
    lane fault = splat(0);
    for (size_t e = 0; e < width; e++) {
        fault += w->grid[e] * 0.0;
        for (int i = 0; i < rows; i++) to[i * width + e] = LANE(w->grid[e], i);
    }
    return fault;
}

/* A component's Hessian is the contracted one with a unit costate; the forward pass is shared. */
OUTLINE lane put_tensor(const oh_period *w, double *to, int rows)
{
    lane fault = splat(0), costate[NX];
    memset(costate, 0, sizeof costate);
    for (int i = 0; i < NX; i++) {
        costate[i] = splat(1);
        sweep_backward(w, costate);
        costate[i] = splat(0);
        fault += scatter(w->v, w->curvature_order, NZ * NZ, to + i * NZ * NZ,
                         NX * NZ * NZ, rows);
    }
    return fault;
}

int oh_evaluate(oh_period *w, size_t count, const double *x, const double *u, const double *p,
                double *const out[OH_OUTPUTS])
{
    int with_derivatives = 0;
    for (int kind = OH_DX; kind < OH_OUTPUTS; kind++) with_derivatives |= out[kind] != NULL;
    lane fault = splat(0);
    for (size_t k = 0; k < count; k += LANES) {
        const int rows = count - k < LANES ? (int)(count - k) : LANES;
        load_points(w, rows, x + k * NX, NX, u + k * NU, NU);
        UNROLL(8) for (int i = 0; i < NZ; i++) fault += w->v->z[i] * 0.0;
        if (with_derivatives) {
            sweep_forward(w, out[OH_GAUSS_NEWTON] != NULL);
            if (out[OH_CURVATURE]) fault += sweep_backward_from(w, rows, p + k * NX);
            fault += put(w, w->dx_order, NX * NX, out[OH_DX], k, rows);
            fault += put(w, w->du_order, NX * NU, out[OH_DU], k, rows);
            fault += put(w, w->gradient_order, NZ, out[OH_GRADIENT], k, rows);
            fault += put(w, w->gauss_newton_order, NZ * NZ, out[OH_GAUSS_NEWTON], k, rows);
            fault += put(w, w->curvature_order, NZ * NZ, out[OH_CURVATURE], k, rows);
            if (out[OH_TENSOR]) fault += put_tensor(w, out[OH_TENSOR] + k * NX * NZ * NZ, rows);
        } else {
            integrate(w, w->steps, out[OH_GRID] ? w->grid : NULL);
            if (out[OH_GRID]) fault += put_grid(w, out[OH_GRID] + k * (w->steps + 1) * NX, rows);
        }
        fault += put(w, w->outcome_order, NX, out[OH_NEXT], k, rows);
        fault += put(w, w->outcome_order + NX, 2, out[OH_COST], k, rows);
    }
    return lane_sum(fault) == 0;
}

void oh_period_outcomes(oh_period *w, int steps, int count, const double *z, outcome *outcomes)
{
    for (int k = 0; k < count; k += LANES) {
        const int rows = count - k < LANES ? count - k : LANES;
        load_points(w, rows, z + k * NZ, NZ, z + k * NZ + NX, NZ);
        integrate(w, steps, NULL);
        put(w, w->outcome_order, NX + 2, (double *)outcomes, k, rows);
    }
}

void oh_period_expansions(oh_period *w, int count, const double *z, const double *p,
                          outcome *outcomes, expansion *expansions, hessian *gauss_newton)
{
    const int width = p ? EXPANSION_SIZE : EXPANSION_SIZE - HESSIAN_SIZE;
    for (int k = 0; k < count; k += LANES) {
        const int rows = count - k < LANES ? count - k : LANES;
        load_points(w, rows, z + k * NZ, NZ, z + k * NZ + NX, NZ);
        sweep_forward(w, gauss_newton != NULL);
        if (p) sweep_backward_from(w, rows, p + k * NX);
        put(w, w->outcome_order, NX + 2, (double *)outcomes, k, rows);
        put(w, w->padded_gauss_newton_order, HESSIAN_SIZE, (double *)gauss_newton, k, rows);
        scatter(w->v, w->expansion_order, width, (double *)(expansions + k),
                EXPANSION_SIZE, rows);
    }
}

/* The first lane of the Jacobian at the end of the tape, as one (n, n+m) array. */
RARE lane put_jacobian(const oh_period *w, double *to)
{
    lane fault = splat(0);
    for (int i = 0; i < NX; i++)
        fault += put(w, w->expansion_order + (i + 1) * NZ_PADDED, NZ, to, i, 1);
    return fault;
}

int oh_hamiltonian_at(void *period, const double *z, const double *p, double *next, double *cost,
                      double *jacobian, double *gradient, double *second)
{
    oh_period *w = period;
    double *const out[OH_OUTPUTS] = {[OH_NEXT] = next, [OH_COST] = cost, [OH_GRADIENT] = gradient,
                                     [OH_GAUSS_NEWTON] = second};
    const int finite = oh_evaluate(w, 1, z, z + NX, NULL, out);
    lane fault = put_jacobian(w, jacobian);
    sweep_backward_from(w, 1, p);
    for (int e = 0; e < NZ * NZ; e++) {
        second[e] += LANE(lane_at(w->v, w->curvature_order[e]), 0);
        fault += second[e] * 0.0;
    }
    return finite && lane_sum(fault) == 0;
}

void oh_euler_jacobian(oh_period *w, const double *x, const double *u, double *jacobian)
{
    /* One step whose first stage has all the span, a third of which reaches the step's end. */
    const double span[4] = {3 * w->h, 0, 0, 0};
    stage *tape = w->v->tape;
    load_points(w, 1, x, NX, u, NU);
    sweep_steps(w, 1, span, 0);
    memmove(tape[4 * w->steps].S, tape[4].S, sizeof tape[4].S);
    put_jacobian(w, jacobian);
}
