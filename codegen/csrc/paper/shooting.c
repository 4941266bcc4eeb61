/* Algorithms 1 and 2, period by period. See shooting.h. */
#include "shooting.h"

#include <math.h>
#include <string.h>

/* Higher limits solve harder periods, and take longer to give up on one that has no solution. */
enum { MAX_NEWTON_STEPS = 40, MAX_HALVINGS = 12 };

/* Newton's method converges quadratically, so one step past this size leaves only rounding. */
static const double LAST_STEP = 1e-8;
/* Near the equilibrium the plant's own rounding, relative to the origin, sets a floor instead. */
static const double NOISE = 1e-12;

size_t oh_shooting_scratch(int n, int m) { return 8 * (size_t)(n + m + 1) * (size_t)(n + m + 1); }

static double *take(double **scratch, int count) {
    double *block = *scratch;
    *scratch += count;
    return block;
}

static void copy(double *to, const double *from, int count) {
    memcpy(to, from, (size_t)count * sizeof(double));
}

static double dot(int count, const double *a, int a_stride, const double *b, int b_stride) {
    double sum = 0;
    for (int i = 0; i < count; i++) sum += a[i * a_stride] * b[i * b_stride];
    return sum;
}

static double norm(int count, const double *a) { return sqrt(dot(count, a, 1, a, 1)); }

/* Replace each of the `count` rows of `rows` by inverse(matrix) times it. Destroys `matrix`. */
static int solve(const oh_shooting *s, int size, double *matrix, int count, double *rows) {
    int failed;
    s->lapack.getrf(&size, &size, matrix, &size, s->pivots, &failed);
    if (failed) return 0;
    s->lapack.getrs("T", &size, &count, matrix, &size, s->pivots, rows, &size, &failed);
    return isfinite(norm(size * count, rows));
}

/* Period k of a trajectory. */
typedef struct {
    double *z, *p, *cost, *jacobian, *hessian, *transition;
    const double *x_next, *p_next;
} period;

static period period_at(const oh_shooting *s, const oh_backward_path *path, size_t k) {
    const size_t n = s->plant->n, w = n + s->plant->m;
    return (period){
        .z = path->z + k * w,
        .p = path->p + k * n,
        .cost = path->cost + k * 2,
        .jacobian = path->jacobian + k * n * w,
        .hessian = path->hessian + k * w * w,
        .transition = path->transitions + k * 4 * n * n,
        .x_next = path->z + (k + 1) * w,
        .p_next = path->p + (k + 1) * n,
    };
}

/* Linearise at the period's z, set its p = dH/dx, and leave (phi - x_next, dH/du) in `residual`. */
static int evaluate(const oh_shooting *s, period at, double *residual, double *scratch) {
    const int n = s->plant->n, w = n + s->plant->m;
    const double *scale = s->scale;
    double *z = take(&scratch, w), *p = take(&scratch, n);
    double *next = take(&scratch, n), *gradient = take(&scratch, w);
    for (int j = 0; j < w; j++) z[j] = s->origin[j] + scale[j] * at.z[j];
    for (int i = 0; i < n; i++) p[i] = at.p_next[i] / scale[i];
    if (!s->plant->evaluate(s->plant->context, z, p, next, at.cost, at.jacobian, gradient,
                            at.hessian))
        return 0;
    for (int j = 0; j < w; j++) {
        for (int i = 0; i < n; i++) at.jacobian[i * w + j] *= scale[j] / scale[i];
        for (int i = 0; i < w; i++) at.hessian[i * w + j] *= scale[j] * scale[i];
        double slope = scale[j] * gradient[j] + dot(n, at.jacobian + j, w, at.p_next, 1);
        (j < n ? at.p : residual)[j] = slope;
    }
    for (int i = 0; i < n; i++) residual[i] = (next[i] - s->origin[i]) / scale[i] - at.x_next[i];
    return 1;
}

/* Solve with the residual's derivative, [phi_x phi_u; H_ux H_uu]. */
static int solve_newton(const oh_shooting *s, period at, int count, double *rows, double *matrix) {
    const int n = s->plant->n, m = s->plant->m, w = n + m;
    copy(matrix, at.jacobian, n * w);
    copy(matrix + n * w, at.hessian + n * w, m * w);
    return solve(s, w, matrix, count, rows);
}

/* Step 2 of Algorithm 1. A Newton step that does not lower the residual is halved. */
static int solve_period(const oh_shooting *s, period at, double noise) {
    const int w = s->plant->n + s->plant->m;
    double *scratch = s->scratch;
    double *residual = take(&scratch, w), *step = take(&scratch, w), *start = take(&scratch, w);
    if (!evaluate(s, at, residual, scratch)) return 0;
    for (int iteration = 0; iteration < MAX_NEWTON_STEPS; iteration++) {
        const double before = norm(w, residual);
        copy(start, at.z, w);
        copy(step, residual, w);
        if (!solve_newton(s, at, 1, step, scratch)) return 0;
        const int last = norm(w, step) <= LAST_STEP * norm(w, start) + noise;
        for (int halvings = 0;; halvings++) {
            if (halvings > MAX_HALVINGS) return 0;
            for (int j = 0; j < w; j++) at.z[j] = start[j] - ldexp(step[j], -halvings);
            if (evaluate(s, at, residual, scratch) && (last || norm(w, residual) < before)) break;
        }
        if (last) return 1;
    }
    return 0;
}

/* H_k, column by column: each unit change of (x_next, p_next) gives a change of z, then of p. */
static int fill_transition(const oh_shooting *s, period at) {
    const int n = s->plant->n, w = n + s->plant->m;
    double *scratch = s->scratch;
    double *dz = take(&scratch, 2 * n * w);
    memset(dz, 0, (size_t)(2 * n * w) * sizeof(double));
    for (int i = 0; i < n; i++) {
        dz[i * w + i] = 1;
        for (int j = n; j < w; j++) dz[(n + i) * w + j] = -at.jacobian[i * w + j];
    }
    if (!solve_newton(s, at, 2 * n, dz, scratch)) return 0;
    for (int i = 0; i < n; i++)
        for (int c = 0; c < 2 * n; c++) {
            const double direct = c < n ? 0 : at.jacobian[(c - n) * w + i];
            at.transition[i * 2 * n + c] = dz[c * w + i];
            at.transition[(n + i) * 2 * n + c] =
                direct + dot(w, at.hessian + i * w, 1, dz + c * w, 1);
        }
    return 1;
}

int oh_step_backward(const oh_shooting *s, const oh_backward_path *path, int guessed) {
    const int w = s->plant->n + s->plant->m;
    double noise = NOISE;
    for (int j = 0; j < w; j++) noise = fmax(noise, NOISE * fabs(s->origin[j] / s->scale[j]));
    for (int done = 0; done < path->periods; done++) {
        const period at = period_at(s, path, path->periods - 1 - done);
        if (done >= guessed || !solve_period(s, at, noise)) {
            copy(at.z, at.x_next, w);
            if (!solve_period(s, at, noise)) return done;
        }
        if (!fill_transition(s, at)) return done;
    }
    return path->periods;
}

/* Thin QR. The n rows of `basis` are the columns to factor; R goes to `triangle`. */
static void orthonormalise(const oh_shooting *s, double *basis, double *triangle, double *scratch) {
    int n = s->plant->n, length = 2 * n, failed;
    double *reflectors = take(&scratch, n);
    s->lapack.geqr2(&length, &n, basis, &length, reflectors, scratch, &failed);
    for (int i = 0; i < n; i++)
        for (int j = i; j < n; j++) triangle[i * n + j] = basis[j * length + i];
    s->lapack.org2r(&length, &n, &n, basis, &length, reflectors, scratch, &failed);
}

int oh_correct_end(const oh_shooting *s, const oh_backward_path *path, double *triangles,
                   double *change) {
    const int n = s->plant->n, length = 2 * n;
    const size_t square = (size_t)n * n;
    double *scratch = s->scratch;
    double *basis = take(&scratch, n * length), *later = take(&scratch, n * length);
    for (int j = 0; j < n; j++)
        for (int i = 0; i < n; i++) {
            basis[j * length + i] = i == j;
            basis[j * length + n + i] = s->terminal[i * n + j];
        }
    orthonormalise(s, basis, triangles + path->periods * square, scratch);
    for (int k = path->periods - 1; k >= 0; k--) {
        const double *transition = period_at(s, path, k).transition;
        copy(later, basis, n * length);
        for (int j = 0; j < n; j++)
            for (int i = 0; i < length; i++)
                basis[j * length + i] =
                    dot(length, transition + i * length, 1, later + j * length, 1);
        orthonormalise(s, basis, triangles + k * square, scratch);
    }
    double *y = later;
    for (int i = 0; i < n; i++)
        for (int j = 0; j < n; j++) y[i * n + j] = basis[j * length + i];
    if (!solve(s, n, y, 1, change)) return 0;
    for (int k = 0; k <= path->periods; k++)
        for (int i = n - 1; i >= 0; i--) {
            const double *row = triangles + k * square + i * n;
            change[i] = (change[i] - dot(n - 1 - i, row + i + 1, 1, change + i + 1, 1)) / row[i];
        }
    return isfinite(norm(n, change));
}

/* One step of the Riccati sweep: from dp/dx after the period to dp/dx before it, in place. */
static int riccati_step(const oh_shooting *s, period at, double *curvature, double *gain,
                        double *scratch) {
    int n = s->plant->n, m = s->plant->m, w = n + m, failed;
    double *product = take(&scratch, n * w), *total = take(&scratch, w * w);
    double *solved = take(&scratch, n * m);
    for (int i = 0; i < n; i++)
        for (int j = 0; j < w; j++)
            product[i * w + j] = dot(n, curvature + i * n, 1, at.jacobian + j, w);
    for (int i = 0; i < w; i++)
        for (int j = 0; j <= i; j++)
            total[i * w + j] = total[j * w + i] =
                at.hessian[i * w + j] + dot(n, at.jacobian + i, w, product + j, w);
    for (int i = 0; i < n; i++) copy(solved + i * m, total + i * w + n, m);
    s->lapack.posv("L", &m, &n, total + n * w + n, &w, solved, &m, &failed);
    if (failed) return 0;
    for (int i = 0; i < n; i++) {
        for (int j = 0; j < m; j++) gain[j * n + i] = -solved[i * m + j];
        for (int j = 0; j < n; j++)
            curvature[i * n + j] =
                total[i * w + j] - dot(m, total + i * w + n, 1, solved + j * m, 1);
    }
    return isfinite(norm(n * n, curvature));
}

int oh_feedback_gains(const oh_shooting *s, const oh_backward_path *path, double *gains) {
    const int n = s->plant->n, m = s->plant->m;
    double *scratch = s->scratch;
    double *curvature = take(&scratch, n * n);
    copy(curvature, s->terminal, n * n);
    for (int k = path->periods - 1; k >= 0; k--)
        if (!riccati_step(s, period_at(s, path, k), curvature, gains + (size_t)k * m * n, scratch))
            return 0;
    return 1;
}
