/* Solving a Radau step's equations, W Z = dt f(x + Z), for the stages' changes Z.
 *
 * Newton's method keeps its Jacobians for as long as they serve. If it fails, the step is reached
 * through shorter ones from the same x, which also keeps it to the root that begins at Z = 0.
 */
#ifndef OPTIHOLD_STAGE_EQUATIONS_H
#define OPTIHOLD_STAGE_EQUATIONS_H

#include <float.h>

#include "stage_matrix.h"

/* A residual is measured against the terms that it sums, so units play no part. One more correction
 * follows the first level. The second is accepted once exact Jacobians bring no progress. */
#define RESIDUAL_WANTED BY_PRECISION(1e-13, 2e-6)
#define RESIDUAL_AT_STALL BY_PRECISION(1e-9, 1e-4)
#define STALLED_CONTRACTION 0.5
/* Jacobians are renewed if an iteration leaves more of the residual. Large factors are dear. */
#define SLOW_CONTRACTION (NX > 16 ? 0.15 : 0.03)
/* More of each solve harder steps, and take longer to give up on one that has no solution. */
#define NEWTON_ITERATIONS 32
#define NEWTON_RENEWALS 8
#define SHORTER_STEPS 48
/* What a failure and a success multiply the next gain in length by, and the share of the length
 * reached below which a gain is stuck. */
#define GAIN_AFTER_FAILURE 0.125
#define GAIN_AFTER_SUCCESS 3.0
#define LEAST_GAIN 0.02
/* Below this residual a stage barely moves, so a DAE's roots start from that stage's last ones, and
 * not from the stage before. More saves iterations, but could let stages part onto two branches. */
#define RESIDUAL_NEAR_ROOTS 1e-2
/* The hints give each rate's rounding in double, whatever the precision here. */
#define HINTED_EPSILON 0x1p-52

typedef struct {
    lane Z[3][NX], rate[3][NX];
    lane J[3][JACOBIAN_ENTRIES], new_J[JACOBIAN_ENTRIES], saved[SAVED];
    lane correction[NX][3];
    lane dt, regular; /* what the factors were made for, and where they can be used */
    factors own;
    const factors *factors;
#if ALGEBRAIC
    branch_point roots[3];
#endif
} stage_equations;

#if ALGEBRAIC
INLINE void keep_roots(stage_equations *it, const constants *c, int s)
{
    it->roots[s] = c->branch->last;
}

INLINE void recall_roots(const stage_equations *it, const constants *c, int s, lane where)
{
    copy_where(where, POINT_LANES, it->roots[s].z, c->branch->last.z);
}
#else
INLINE void keep_roots(stage_equations *it, const constants *c, int s) {}
INLINE void recall_roots(const stage_equations *it, const constants *c, int s, lane where) {}
#endif

/* f_z and f at y. `saved` receives what the second derivatives need. */
INLINE void linearise_at(const constants *c, const lane *y, lane *rate, lane *saved, lane *J)
{
    plant_linearise(c, c->staged[0], NULL, y, rate, saved);
    plant_jacobian(c, c->staged[0], saved, J);
}

INLINE void factor_into(stage_equations *it, lane dt, factors *to)
{
    it->regular = factor_stage_matrix((const lane (*)[JACOBIAN_ENTRIES])it->J, dt, to);
    it->dt = dt, it->factors = to;
}

/* Take the Jacobians of a period's first step from its start. */
OUTLINE void begin_stage_equations(stage_equations *it, const constants *c, const lane *x)
{
    linearise_at(c, x, it->rate[0], it->saved, it->J[0]);
    /* A slope that is infinite on the edge of a domain says nothing of the step. */
    for (int e = 0; e < JACOBIAN_ENTRIES; e++)
        it->J[0][e] = it->J[1][e] = it->J[2][e] =
            lane_select(lane_is_finite(it->J[0][e]), it->J[0][e], splat(0));
    it->dt = splat(0);
}

OUTLINE void renew_jacobians(stage_equations *it, const constants *c, const lane *x, lane where)
{
    lane y[NX];
    for (int s = 0; s < 3; s++) {
        STATES(i) y[i] = x[i] + it->Z[s][i];
        linearise_at(c, y, it->rate[s], it->saved, it->new_J);
        for (int e = 0; e < JACOBIAN_ENTRIES; e++)
            it->J[s][e] = lane_select(lane_both(where, lane_is_finite(it->new_J[e])), it->new_J[e],
                                      it->J[s][e]);
    }
}

/* Put the residual in `correction`, and return its largest share of the terms in an equation. */
OUTLINE lane measure_residual(stage_equations *it, const constants *c, const lane *x, lane dt,
                              const double *rounding)
{
    const sparsity *pattern = &JACOBIAN_PATTERN;
    lane size[NZ], of_rate[NX], worst = splat(0), fault = splat(0);
    STATES(i) {
        size[i] = lane_abs(x[i]), of_rate[i] = splat(rounding[i] / HINTED_EPSILON);
        EACH(s) size[i] += lane_abs(it->Z[s][i]), of_rate[i] += lane_abs(it->rate[s][i]);
    }
    for (int j = 0; j < NU; j++) size[NX + j] = lane_abs(c->input[j]);
    UNROLL(8) for (int r = 0; r < pattern->rows; r++)
        UNROLL(4) for (int e = pattern->start[r]; e < pattern->start[r + 1]; e++)
            of_rate[pattern->row[r]] += lane_abs(it->J[2][e]) * size[pattern->column[e]];
    STATES(i) {
        lane total = splat(0);
        EACH(s) {
            lane residual = dt * it->rate[s][i];
            EACH(r) residual -= TABLEAU_INVERSE[s][r] * it->Z[r][i];
            it->correction[envelope_place[i]][s] = residual, total += lane_abs(residual);
        }
        const lane terms = size[i] + dt * of_rate[i] + DBL_MIN / RESIDUAL_WANTED;
        worst = lane_larger(total / terms, worst), fault += (total + terms) * 0.0;
    }
    return worst + fault;
}

/* Newton's method from Z, in the lanes that are `going`. Returns those that converge. */
OUTLINE lane newton_stages(stage_equations *it, const constants *c, const lane *x, lane dt,
                           const double *rounding, lane going, int from_zero)
{
    lane solved = no_lanes(), renewed = no_lanes(), renewals = splat(0), last = splat(INFINITY);
    if (!from_zero) renew_jacobians(it, c, x, going);
    if (!from_zero || lane_any(lane_invert(lane_equal(dt, it->dt)))) factor_into(it, dt, &it->own);
    for (int iteration = 0; iteration < NEWTON_ITERATIONS && lane_any(going); iteration++) {
        for (int s = 0; s < 3; s++) {
            lane y[NX];
            STATES(i) y[i] = x[i] + it->Z[s][i];
            recall_roots(it, c, s, lane_below(last, RESIDUAL_NEAR_ROOTS));
            if (s && from_zero && !iteration) STATES(i) it->rate[s][i] = it->rate[0][i];
            else plant_rate(c, NULL, y, it->rate[s]);
            keep_roots(it, c, s);
        }
        const lane residual = measure_residual(it, c, x, dt, rounding);
        const lane stalled = lane_both(renewed, lane_less(STALLED_CONTRACTION * last, residual));
        const lane converged = lane_less_equal(
            residual, lane_select(stalled, splat(RESIDUAL_AT_STALL), splat(RESIDUAL_WANTED)));
        renewed = lane_less(SLOW_CONTRACTION * last, residual);
        renewed = lane_except(lane_both(going, renewed), converged);
        renewals += lane_select(renewed, splat(1), splat(0));
        going = lane_both(going, lane_is_finite(residual));
        going = lane_both(going, lane_below(renewals, NEWTON_RENEWALS));
        if (lane_any(lane_both(going, renewed))) {
            renew_jacobians(it, c, x, renewed);
            factor_into(it, dt, &it->own);
        }
        solve_stages(it->factors, it->correction);
        STATES(i) EACH(s)
            it->Z[s][i] += lane_select(going, it->correction[envelope_place[i]][s], splat(0));
        solved = lane_either(solved, lane_both(lane_both(going, converged), it->regular));
        going = lane_except(going, converged), last = residual;
    }
    return solved;
}

/* Continuation in the step's length, for the lanes that are `going`. Z is NaN where it fails. */
RARE void solve_by_shorter_steps(stage_equations *it, const constants *c, const lane *x, double dt,
                                 const double *rounding, lane going)
{
    lane reached = splat(0), gain = splat(GAIN_AFTER_FAILURE), failed = going, good[3 * NX];
    lane share = splat(1);
    memset(good, 0, sizeof good);
    plant_rate(c, NULL, x, it->rate[0]);
    STATES(i) going = lane_both(going, lane_is_finite(x[i] + it->rate[0][i]));
    for (int count = 0; count < SHORTER_STEPS && lane_any(going); count++) {
        share = lane_select(going, lane_smaller(reached + gain, splat(1)), share);
        copy_where(going, 3 * NX, good, *it->Z);
        const lane solved = newton_stages(it, c, x, share * dt, rounding, going, 0);
        copy_where(solved, 3 * NX, *it->Z, good);
        gain = (share - reached)
               * lane_select(solved, splat(GAIN_AFTER_SUCCESS), splat(GAIN_AFTER_FAILURE));
        reached = lane_select(solved, share, reached);
        failed = lane_except(failed, lane_equal(reached, splat(1)));
        going = lane_both(lane_both(going, failed), lane_less(LEAST_GAIN * reached, gain));
    }
    EACH(s) STATES(i) it->Z[s][i] = lane_select(failed, splat(NAN), it->Z[s][i]);
}

/* `rounding` is what the plant's own arithmetic adds to each rate. */
INLINE void solve_stage_equations(stage_equations *it, const constants *c, const lane *x, double dt,
                                  const double *rounding)
{
    EACH(s) STATES(i) it->Z[s][i] = splat(0);
    const lane failed = lane_invert(newton_stages(it, c, x, splat(dt), rounding, all_lanes(), 1));
    if (lane_any(failed)) solve_by_shorter_steps(it, c, x, dt, rounding, failed);
}

#endif
