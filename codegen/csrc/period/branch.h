/* The algebraic states of a DAE, by continuation along the equilibrium's branch of g = 0.
 *
 * Each period starts from the equilibrium, and each later point from the one before. A stretch of
 * the straight way between them counts only if g_z stays like that at its start, which rules out
 * both a fold and a leap over one, and if it keeps well clear of g's poles. Where the way is
 * barred, the result is NaN.
 */
#ifndef OPTIHOLD_BRANCH_H
#define OPTIHOLD_BRANCH_H

#include <float.h>

#include "masks.h"

/* Newton iterations on a stretch, and stretches on a way. More follow wilder equations, and take
 * longer to give up. */
#define ROOT_ITERATIONS 8
#define ROOT_STRETCHES 600
/* Of the last Newton step, which is still taken and so leaves the square of this. */
#define ROOT_TOLERANCE BY_PRECISION(1e-11, 1e-4)
#define ROOT_ROUNDINGS 16
/* The factor by which g_z may change on a stretch. From 4, a cubic could leap between branches. */
#define ROOT_SLOPE_CHANGE 3.0
/* The branch ends if a stretch shrinks to this share of the way so far, or the second of all. */
#define ROOT_STUCK BY_PRECISION(1e-12, 1e-5)
#define ROOT_LEAST_STRETCH BY_PRECISION(1e-15, 1e-6)
/* On this share of the way, a larger change of g_z is put down to a kink, if the plant has any. */
#define ROOT_KINK_STRETCH BY_PRECISION(1e-6, 1e-3)
/* A stretch may take this share off a divisor, to first order. On the second share of the way, one
 * that still shrinks is taken for a removable singularity, as in sin(z)/z. */
#define ROOT_DIVISOR_CHANGE 0.75
#define ROOT_REMOVABLE_STRETCH BY_PRECISION(1e-11, 1e-4)
/* Two roots that differ by more than this share are on different branches. */
#define ROOT_SAME BY_PRECISION(1e-6, 1e-3)
/* An equation is named at a fold if its part of the inverse has this share of the most growth. */
#define FOLD_SHARE 0.1

#define ALGEBRAICS(k) for (int k = 0; k < ALGEBRAIC; k++)
#define INVERSE(point, k, l) (point)->root[ALGEBRAIC * (1 + (k)) + (l)]
#define ROOTS (ALGEBRAIC * (1 + ALGEBRAIC))

/* Nothing but lanes, so that it can be copied as an array of them. */
typedef struct {
    lane z[NZ];
    lane root[ROOTS];      /* the algebraic states, and then the rows of the inverse of g_z */
    lane noise[ALGEBRAIC]; /* what rounding may move each by */
    lane orientation;      /* the sign of g_z's determinant */
} branch_point;

struct branch {
    branch_point equilibrium, departure, last, trial;
    lane found[ROOTS], slopes[ALGEBRAIC * ALGEBRAIC];
    double lost; /* the equations that last barred a way, as in oh_period_lost_equations */
};

#define POINT_LANES ((int)(sizeof(branch_point) / sizeof(lane)))

/* g, the size of its terms, and the nonzeros of the square array g_z. */
OUTLINE void plant_algebraic(const constants *c, const lane *x, const lane *u, const lane *root,
                             lane *restrict g, lane *restrict size, lane *restrict g_z);

OUTLINE void plant_divisors(const constants *c, const lane *x, const lane *u, const lane *root,
                            const lane *step, lane *restrict divisor, lane *restrict change);

/* Beyond a pole g may look just as it did before, so its slopes cannot tell. */
OUTLINE lane is_clear_of_poles(const constants *c, const branch_point *from, const branch_point *to)
{
    lane step[ALGEBRAIC], before[DIVISORS + 1], after[DIVISORS + 1], change[DIVISORS + 1];
    lane clear = all_lanes();
    ALGEBRAICS(k) step[k] = to->root[k] - from->root[k];
    plant_divisors(c, to->z, to->z + NX, to->root, step, after, change);
    plant_divisors(c, from->z, from->z + NX, from->root, step, before, change);
    for (int j = 0; j < DIVISORS; j++) {
        clear = lane_except(clear, lane_less(after[j] / before[j], splat(0)));
        clear = lane_except(clear, lane_less(change[j] / before[j], splat(-ROOT_DIVISOR_CHANGE)));
    }
    return clear;
}

INLINE void exchange_rows(lane condition, lane *one, lane *other)
{
    ALGEBRAICS(l) {
        const lane kept = one[l];
        one[l] = lane_select(condition, other[l], kept);
        other[l] = lane_select(condition, kept, other[l]);
    }
}

/* Gauss-Jordan elimination with partial pivoting. It consumes the matrix. */
OUTLINE void invert_slopes(lane (*matrix)[ALGEBRAIC], branch_point *at)
{
    at->orientation = splat(1);
    ALGEBRAICS(k) ALGEBRAICS(l) INVERSE(at, k, l) = splat(k == l);
    ALGEBRAICS(k) {
        for (int i = k + 1; i < ALGEBRAIC; i++) {
            const lane is_larger = lane_less(lane_abs(matrix[k][k]), lane_abs(matrix[i][k]));
            if (!lane_any(is_larger)) continue;
            exchange_rows(is_larger, matrix[k], matrix[i]);
            exchange_rows(is_larger, &INVERSE(at, k, 0), &INVERSE(at, i, 0));
            at->orientation = lane_select(is_larger, -at->orientation, at->orientation);
        }
        const lane reciprocal = 1.0 / matrix[k][k];
        at->orientation *= lane_sign(reciprocal);
        ALGEBRAICS(l) matrix[k][l] *= reciprocal, INVERSE(at, k, l) *= reciprocal;
        ALGEBRAICS(i) {
            const lane factor = matrix[i][k];
            if (i == k) continue;
            ALGEBRAICS(l) {
                matrix[i][l] -= factor * matrix[k][l];
                INVERSE(at, i, l) -= factor * INVERSE(at, k, l);
            }
        }
    }
}

/* Whether the diagonal of (the inverse at `from`) times `slopes` is within `factor` of 1. */
INLINE lane slopes_are_alike(const branch_point *from, const lane *slopes, lane factor)
{
    lane alike = all_lanes();
    ALGEBRAICS(k) {
        lane entry = splat(0);
        ALGEBRAICS(l) entry += INVERSE(from, k, l) * slopes[l * ALGEBRAIC + k];
        alike = lane_both(alike, lane_less(entry, factor));
        alike = lane_both(alike, lane_less(splat(1), entry * factor));
    }
    return alike;
}

/* Newton's method for g = offset at trial.z, from the last point. It moves that on to the trial in
 * the lanes that succeed, and returns those. */
OUTLINE lane take_stretch(const constants *c, const lane *offset, lane stretch, lane going)
{
    const lane may_kink = SMOOTH ? no_lanes() : lane_below(stretch, ROOT_KINK_STRETCH);
    const lane slope_change = lane_select(may_kink, splat(DBL_MAX), splat(ROOT_SLOPE_CHANGE));
    branch *it = c->branch;
    branch_point *at = &it->trial;
    lane succeeded = no_lanes(), g[ALGEBRAIC], size[ALGEBRAIC];
    ALGEBRAICS(k) at->root[k] = it->last.root[k];
    for (int iteration = 0; iteration < ROOT_ITERATIONS && lane_any(going); iteration++) {
        memset(it->slopes, 0, sizeof it->slopes);
        plant_algebraic(c, at->z, at->z + NX, at->root, g, size, it->slopes);
        going = lane_both(going, slopes_are_alike(&it->last, it->slopes, slope_change));
        invert_slopes((lane (*)[ALGEBRAIC])it->slopes, at);
        going = lane_both(going, lane_equal(at->orientation, it->last.orientation));
        lane converged = going;
        ALGEBRAICS(k) {
            lane step = splat(0), noise = splat(DBL_MIN);
            ALGEBRAICS(l) {
                step += INVERSE(at, k, l) * (offset ? g[l] - offset[l] : g[l]);
                const lane terms = lane_select(lane_is_finite(size[l]), size[l], splat(0));
                noise += ROOT_ROUNDINGS * DBL_EPSILON * lane_abs(INVERSE(at, k, l)) * terms;
            }
            const lane allowed = noise + ROOT_TOLERANCE * lane_abs(at->root[k]);
            converged = lane_both(converged, lane_less_equal(lane_abs(step), allowed));
            at->root[k] -= step, at->noise[k] = noise;
        }
        if (DIVISORS) {
            going = lane_both(going, lane_either(is_clear_of_poles(c, &it->last, at),
                                                 lane_below(stretch, ROOT_REMOVABLE_STRETCH)));
            converged = lane_both(converged, going);
        }
        if (lane_any(converged)) copy_where(converged, POINT_LANES, at->z, it->last.z);
        succeeded = lane_either(succeeded, converged), going = lane_except(going, converged);
    }
    return succeeded;
}

/* Note the equations whose part of the inverse has grown most on the way to the last point. */
RARE void note_lost_equations(branch *it, lane lost)
{
    const lane marks = lane_select(lost, splat(1), splat(0));
    double growth[ALGEBRAIC], most = 0;
    int i = 0;
    while (LANE(marks, i) == 0) i++;
    ALGEBRAICS(l) {
        double now = 0, before = 0;
        ALGEBRAICS(k) {
            now += fabs(LANE(INVERSE(&it->last, k, l), i));
            before += fabs(LANE(INVERSE(&it->equilibrium, k, l), i));
        }
        most = fmax(most, growth[l] = now / before);
    }
    uint64_t bits = 0;
    ALGEBRAICS(l)
        if (!(growth[l] < FOLD_SHARE * most))
            bits |= (uint64_t)1 << (l < OH_LAST_EQUATION_BIT ? l : OH_LAST_EQUATION_BIT);
    it->lost = (double)bits;
}

/* Go from the last point to z, while g goes from `residual` (NULL for none) to zero. Returns the
 * lanes that arrive. */
OUTLINE lane follow_branch(const constants *c, const lane *z, const lane *residual, lane going)
{
    branch *it = c->branch;
    lane offset[ALGEBRAIC], left = splat(1), stretch = splat(1), arrived = no_lanes();
    const lane started = going, *from = it->departure.z;
    it->departure = it->last;
    for (int count = 0; count < ROOT_STRETCHES && lane_any(going); count++) {
        stretch = lane_smaller(stretch, left);
        const lane after = left - stretch;
        for (int i = 0; i < NZ; i++) it->trial.z[i] = z[i] + after * (from[i] - z[i]);
        if (residual) ALGEBRAICS(k) offset[k] = after * residual[k];
        const lane taken = take_stretch(c, residual ? offset : NULL, stretch, going);
        left = lane_select(taken, after, left);
        stretch *= lane_select(taken, splat(2), splat(0.25));
        arrived = lane_either(arrived, lane_both(taken, lane_below(left, 0)));
        const lane stuck = lane_less(stretch, ROOT_STUCK * (1.0 - left) + ROOT_LEAST_STRETCH);
        going = lane_except(going, lane_either(arrived, stuck));
    }
    const lane lost = lane_except(started, arrived);
    if (lane_any(lost)) {
        note_lost_equations(it, lost);
        copy_where(lost, POINT_LANES, it->departure.z, it->last.z);
    }
    return arrived;
}

/* The algebraic states at (x, u), and then the inverse of g_z. Valid until the next call. */
OUTLINE const lane *find_roots(const constants *c, const lane *x, const lane *u)
{
    branch *it = c->branch;
    lane z[NZ], known = all_lanes(), finite = lane_is_finite(it->last.root[0]);
    for (int i = 0; i < NZ; i++) {
        z[i] = i < NX ? x[i] : u[i - NX];
        known = lane_both(known, lane_equal(z[i], it->last.z[i]));
        finite = lane_both(finite, lane_is_finite(z[i]));
    }
    known = lane_either(known, follow_branch(c, z, NULL, lane_except(finite, known)));
    for (int e = 0; e < ROOTS; e++) it->found[e] = lane_select(known, it->last.root[e], splat(NAN));
    return it->found;
}

INLINE void return_to_equilibrium(const constants *c) { c->branch->last = c->branch->equilibrium; }

/* `anchor` has x, u and the algebraic states at the equilibrium. It was found for the plant's own
 * parameters, so it is carried over to the present ones. */
RARE void anchor_branch(const constants *c, const double *anchor)
{
    branch *it = c->branch;
    branch_point *at = &it->last;
    lane z[NZ], g[ALGEBRAIC], size[ALGEBRAIC];
    memset(it, 0, sizeof *it);
    for (int i = 0; i < NZ; i++) at->z[i] = z[i] = splat(anchor[i]);
    ALGEBRAICS(k) at->root[k] = splat(anchor[NZ + k]);
    plant_algebraic(c, z, z + NX, at->root, g, size, it->slopes);
    invert_slopes((lane (*)[ALGEBRAIC])it->slopes, at);
    it->equilibrium = *at;
    if (!lane_any(follow_branch(c, z, g, all_lanes())))
        for (int e = 0; e < ROOTS; e++) at->root[e] = splat(NAN);
    it->equilibrium = *at;
}

/* The next period will reach x straight from the equilibrium. If this one went round a cusp, that
 * gives another root, and x becomes NaN. */
OUTLINE void confirm_branch(const constants *c, lane *x, const lane *u)
{
    lane followed[ALGEBRAIC], same = all_lanes();
    memcpy(followed, find_roots(c, x, u), sizeof followed);
    return_to_equilibrium(c);
    const lane *direct = find_roots(c, x, u);
    ALGEBRAICS(k) {
        const lane allowed = ROOT_SAME * lane_abs(direct[k]) + 2.0 * c->branch->last.noise[k];
        same = lane_both(same, lane_less_equal(lane_abs(followed[k] - direct[k]), allowed));
    }
    const lane parted = lane_except(lane_is_finite(followed[0] + direct[0]), same);
    if (lane_any(parted)) note_lost_equations(c->branch, parted);
    STATES(i) x[i] = lane_select(same, x[i], splat(NAN));
}

#endif
