/* The optimal cost after the horizon, where only modes remain that are too slow to wait for.
 *
 * The tail is cut into stages that grow geometrically. A stage of M periods is represented by the
 * mean z = (y, u) of its samples. With the drift d = phi(z) - y it costs M cost(z), and leads from
 *     a = y - (M - 1) / 2 d    to    b = y + (M + 1) / 2 d.
 * This is the implicit midpoint rule for a difference equation. It is exact for M = 1, and for a
 * linear plant at any M, so its error is of second order in the grading and falls on the
 * nonlinear part alone. Richardson extrapolation removes most of that, and estimates the rest.
 *
 * Newton's method runs on all the z at once. In the variables a and v = u + K y, each stage has
 * the form that the Riccati sweep expects; the feedback K keeps that change well conditioned.
 * An input that is pressed against a bound is held there for that iteration.
 */
#ifndef OPTIHOLD_SLOW_TAIL_H
#define OPTIHOLD_SLOW_TAIL_H

#include "probes.h"
#include "riccati.h"

typedef struct {
    double value, state_value, gradient[NX];
    double left; /* the value that remains after the last stage */
} tail_value;

typedef struct {
    double grading;          /* stage k lasts exp(grading * k) periods */
    trajectory means, ends;  /* z and the costate at a; a */
    double (*costates)[NX];  /* at the means */
    stage_hessian *transforms;     /* dz / d(a, v) */
    linearisation linearisation;
    riccati riccati;
    double anchor[NX], S[NX * NX]; /* where it was last solved, and half its Hessian there */
    double error, negligible; /* in cost: the estimate, and what is allowed */
    int meets_limit; /* whether a state or path limit ended the last solve */
} slow_tail;

RARE void slow_tail_lay_out(slow_tail *it, arena *from)
{
    trajectory_lay_out(&it->means, from), trajectory_lay_out(&it->ends, from);
    TAKE_NODES(from, it->costates), TAKE_NODES(from, it->transforms);
    TAKE_NODES(from, it->linearisation.outcomes), TAKE_NODES(from, it->linearisation.expansions);
    TAKE_NODES(from, it->linearisation.gauss_newton);
    riccati_lay_out(&it->riccati, 0, from);
}

INLINE double stage_periods(const slow_tail *it, int k) { return exp(it->grading * k); }

/* to += factor * from, on padded rows. */
INLINE void add_row(double *restrict to, double factor, const double *restrict from)
{
    for (int e = 0; e < NZ_PADDED; e += LANES)
        lane_store(to + e, lane_load(to + e) + factor * lane_load(from + e));
}

/* to += the sum of weights[i * stride] * rows->row[i]. */
OUTLINE void add_rows(double *to, const double *weights, int stride, const stage_hessian *rows)
{
    lane sum[VECTORS];
    EACH_VECTOR(v, VECTORS) sum[v] = lane_load(to + v * LANES);
    for (int i = 0; i < NZ; i++)
        EACH_VECTOR(v, VECTORS) sum[v] += weights[i * stride] * lane_load(rows->row[i] + v * LANES);
    EACH_VECTOR(v, VECTORS) lane_store(to + v * LANES, sum[v]);
}

/* For each input at stage k's mean: 0 if it lies on a bound and is pressed against it, or 1. */
RARE void find_free_inputs(const slow_tail *it, const problem *of, int k, double *is_free)
{
    const stage_expansion *at = it->linearisation.expansions + k;
    for (int j = 0; j < NU; j++) {
        double slope = at->gradient[NX + j];
        for (int i = 0; i < NX; i++) slope += it->costates[k][i] * at->jacobian[i][NX + j];
        is_free[j] = !(side_of(of, j, it->means.z[k][NX + j]) * slope < 0);
    }
}

/* T = dz / d(a, v), by Gauss-Jordan elimination on (I - lag (A - I - B K)) dy = da + lag B dv. */
OUTLINE void find_transform(const problem *of, const stage_expansion *at, double lag,
                            const double *is_free, stage_hessian *T)
{
    const double *K = of->regulator.K;
    double left[NX][NZ_PADDED] = {{0}};
    memset(T, 0, sizeof *T);
    for (int i = 0; i < NX; i++) {
        for (int c = 0; c < NX; c++) left[i][c] = (i == c) - lag * (at->jacobian[i][c] - (i == c));
        for (int j = 0; j < NU; j++) {
            T->row[i][NX + j] = is_free[j] * lag * at->jacobian[i][NX + j];
            for (int c = 0; c < NX; c++) left[i][c] += T->row[i][NX + j] * K[j * NX + c];
        }
        T->row[i][i] = 1;
    }
    for (int c = 0; c < NX; c++) {
        int pivot = c;
        for (int i = c + 1; i < NX; i++)
            if (of->metric[i] * square(left[i][c]) > of->metric[pivot] * square(left[pivot][c]))
                pivot = i;
        const double inverse = 1 / left[pivot][c];
        for (int e = 0; e < NZ_PADDED; e++) {
            const double of_left = inverse * left[pivot][e], of_right = inverse * T->row[pivot][e];
            left[pivot][e] = left[c][e], T->row[pivot][e] = T->row[c][e];
            left[c][e] = of_left, T->row[c][e] = of_right;
        }
        for (int i = 0; i < NX; i++) {
            const double factor = -left[i][c];
            if (i != c) add_row(left[i], factor, left[c]), add_row(T->row[i], factor, T->row[c]);
        }
    }
    for (int j = 0; j < NU; j++) {
        if (!is_free[j]) continue;
        T->row[NX + j][NX + j] = 1;
        for (int i = 0; i < NX; i++) add_row(T->row[NX + j], -K[j * NX + i], T->row[i]);
    }
}

/* Turn the expansion of one period at stage k's mean into that of the stage, in (a, v). */
OUTLINE void stretch_stage(slow_tail *it, const problem *of, int k, int with_curvature)
{
    const double M = stage_periods(it, k), lag = (M - 1) / 2, *y = it->means.z[k];
    stage_outcome *result = it->linearisation.outcomes + k;
    stage_expansion *at = it->linearisation.expansions + k;
    stage_hessian *T = it->transforms + k, *H = it->linearisation.gauss_newton + k, HT;
    double is_free[NU];
    find_free_inputs(it, of, k, is_free);
    find_transform(of, at, lag, is_free, T);
    for (int i = 0; i < NX; i++) {
        const double drift = result->next[i] - y[i];
        double row[NZ];
        it->ends.z[k][i] = y[i] - lag * drift;
        result->next[i] = y[i] + (lag + 1) * drift;
        for (int c = 0; c < NZ; c++) row[c] = M * (at->jacobian[i][c] - (i == c));
        memset(at->jacobian[i], 0, sizeof at->jacobian[i]);
        at->jacobian[i][i] = 1;
        add_rows(at->jacobian[i], row, 1, T);
    }
    double gradient[NZ];
    for (int c = 0; c < NZ; c++) gradient[c] = M * at->gradient[c], at->gradient[c] = 0;
    add_rows(at->gradient, gradient, 1, T);
    result->cost *= M;

    memset(&HT, 0, sizeof HT);
    for (int i = 0; i < NZ; i++) {
        double row[NZ_PADDED] = {0};
        add_row(row, M, H->row[i]);
        if (with_curvature) add_row(row, M, at->curvature.row[i]);
        add_rows(HT.row[i], row, 1, T);
    }
    memset(H, 0, sizeof *H);
    for (int i = 0; i < NZ; i++) add_rows(H->row[i], &T->row[0][i], NZ_PADDED, &HT);
    for (int j = 0; j < NU; j++) H->row[NX + j][NX + j] += !is_free[j] * of->metric[NX + j];
}

/* The Newton step in (a, v). Returns whether the model is convex. */
RARE int find_tail_step(slow_tail *it, const subproblem *sub, int with_curvature, budget *account)
{
    const problem *of = sub->problem;
    const int stages = it->ends.periods = it->means.periods;
    linearisation *periods = &it->linearisation;
    for (int k = 0; k < stages; k++) {
        const double later = 0.5 + 0.5 / stage_periods(it, k);
        for (int i = 0; i < NX; i++)
            it->costates[k][i] = (1 - later) * it->means.p[k][i] + later * it->means.p[k + 1][i];
    }
    spend(account, of, stages);
    const double *p = with_curvature ? it->costates[0] : NULL;
    stage_expansions(of->stages, stages, it->means.z[0], p, periods->outcomes,
                         periods->expansions, periods->gauss_newton, NULL);
    for (int k = 0; k < stages; k++) stretch_stage(it, of, k, with_curvature);
    memcpy(it->ends.z[stages], periods->outcomes[stages - 1].next, NX * sizeof(double));
    if (!sweep(&it->riccati, sub, GAUSS_NEWTON, NULL)) return 0; /* The curvature is in it. */
    follow(&it->riccati, sub);
    return 1;
}

/* Apply the step to the means, cut to SLOW_LONGEST_STEP. Returns its size before the cut, or 0 if
 * rounding accounts for it. */
RARE double move_means(slow_tail *it, const problem *of)
{
    const int stages = it->means.periods;
    trajectory *step = &it->riccati.step;
    double norm = 0, change[NZ];
    for (int k = 0; k < stages; k++) {
        for (int i = 0; i < NZ; i++) change[i] = wide_dot(it->transforms[k].row[i], step->z[k], NZ);
        for (int i = 0; i < NZ; i++) norm += of->metric[i] * square(step->z[k][i] = change[i]);
    }
    const double size = sqrt(norm / squared_extent(of, &it->means));
    const double memory = ROUNDING_MARGIN * of->regulator.slowest_periods;
    take_step(&it->riccati, of, &it->means, smaller(1, SLOW_LONGEST_STEP / size), &it->means);
    for (int k = 0; k < stages; k++)
        for (int j = NX; j < NZ; j++)
            it->means.z[k][j] = within_bounds(of, j - NX, it->means.z[k][j]);
    const int is_noise = norm <= stages * square(memory) * of->squared_rounding;
    return is_noise && size < SLOW_LONGEST_STEP ? 0 : size;
}

/* The stages end in a small oscillation, which must cross a limit that the target is on. So that
 * counts only above a `negligible` value. */
RARE int keeps_limits(const problem *of, const double *z, double negligible)
{
    double costate[NX];
    const int is_over = linear_value(of, z, costate) <= negligible;
    const inequalities *table = of->inequalities;
    stage_outcome unused;
    stage_outcomes(of->stages, of->steps, 1, z, &unused, table->scratch);
    read_linear_sources(table, z, table->scratch);
    for (const inequality *one = table->each; one < table->each + table->count; one++)
        if (!(one->sign * (table->scratch[one->source] - one->level) <= 0)
            && !(is_over && of->limits.margin[one->limit] == 0))
            return 0;
    return 1;
}

/* Newton's method on the present grid. Returns whether it found a minimum within the limits. */
RARE int solve_tail_grid(slow_tail *it, const problem *of, budget *account, tail_value *found)
{
    const terminal_cost terminal = lqr_terminal_cost(of);
    const subproblem sub = {of, it->anchor, &it->ends, &it->linearisation, &terminal};
    const int stages = it->means.periods;
    stage_outcome *outcomes = it->linearisation.outcomes;
    double unused[NX];
    for (int count = 0;; count++) {
        const int exact = find_tail_step(it, &sub, 1, account);
        if (count == SLOW_ITERATIONS || !(exact || find_tail_step(it, &sub, 0, account))) return 0;
        found->left = linear_value(of, it->ends.z[stages], unused);
        found->value = found->left + predicted_change(measure_step(&it->riccati, &sub));
        for (int k = 0; k < stages; k++) found->value += outcomes[k].cost;
        const double size = move_means(it, of);
        if (!isfinite(size + found->value)) return 0;
        if (exact && size <= SLOW_CONVERGED_SIZE) break;
    }
    memcpy(found->gradient, it->means.p[0], sizeof found->gradient);
    stage_outcomes(of->stages, of->steps, stages, it->means.z[0], outcomes, NULL);
    found->state_value = 0;
    for (int k = 0; k < stages; k++) {
        found->state_value += stage_periods(it, k) * outcomes[k].state_cost;
        if (CONSTRAINED
            && !keeps_limits(of, it->means.z[k],
                             larger(it->negligible, SLOW_OVERSHOOT * found->left)))
            it->meets_limit = 1;
    }
    return !it->meets_limit;
}

/* A grid that lasts `periods`, with the linear closed loop as its guess. */
RARE int lay_tail_grid(slow_tail *it, const problem *of, double periods, double grading)
{
    const double stages = ceil(log1p(periods * expm1(grading)) / grading);
    if (2 * stages > SLOW_MOST_STAGES) return 0;
    it->grading = grading, it->means.periods = (int)stages;
    double deviation[NX], mapped[NX], z[NZ];
    for (int k = 0; k <= it->means.periods; k++) {
        const double M = stage_periods(it, k), begun = (M - 1) / expm1(grading);
        for (int at_mean = 0; at_mean < 2; at_mean++) {
            /* The probes' maps are the closed loop's powers of two; three bits are near enough. */
            double time = begun + at_mean * (M - 1) / 2;
            for (int i = 0; i < NX; i++) deviation[i] = it->anchor[i] - of->centre[i];
            for (int j = of->regulator.probes - 1, bits = 0; j > 0 && bits < 3;) {
                if (time < probe_time(j)) {
                    j--;
                    continue;
                }
                multiply(of->regulator.probe_maps + j * NX * NX, NX, deviation, mapped);
                memcpy(deviation, mapped, sizeof mapped);
                time -= probe_time(j), bits++;
            }
            regulate(of, deviation, at_mean ? it->means.z[k] : z);
        }
        linear_value(of, z, it->means.p[k]);
    }
    return 1;
}

/* Halve the grading, interpolating the solution. */
RARE void refine_tail_grid(slow_tail *it)
{
    const int coarse = it->means.periods;
    const double growth = expm1(it->grading), grading = it->grading;
    trajectory *old = &it->riccati.step;
    copy_trajectory(old, &it->means);
    it->grading /= 2, it->means.periods *= 2;
    for (int k = 0; k <= it->means.periods; k++) {
        const double M = stage_periods(it, k), begun = (M - 1) / expm1(it->grading);
        const double of_end = smaller(coarse, log1p(begun * growth) / grading);
        const double mean = begun + (M - 1) / 2;
        const double of_mean = smaller(coarse - 1, log1p(mean / (1 / growth + 0.5)) / grading);
        const int a = (int)smaller(of_end, coarse - 1), b = (int)of_mean;
        for (int i = 0; i < NX; i++)
            it->means.p[k][i] = old->p[a][i] + (of_end - a) * (old->p[a + 1][i] - old->p[a][i]);
        for (int i = 0; i < NZ; i++)
            it->means.z[k][i] = old->z[b][i] + (of_mean - b) * (old->z[b + 1][i] - old->z[b][i]);
    }
}

INLINE double extrapolate(double coarse, double fine) { return fine + (fine - coarse) / 3; }

/* The quadratic about the anchor that two grids give. */
RARE terminal_cost tail_model(slow_tail *it, const problem *of, const tail_value *coarse,
                              const tail_value *fine)
{
    terminal_cost model = {.S = it->S, .weight = 1, .is_corrected = 1};
    double slope[NX];
    for (int e = 0; e < NX * NX; e++) it->S[e] = it->riccati.policies->P[e / NX][e % NX] / 2;
    model.state_offset = extrapolate(coarse->state_value, fine->state_value)
                         - quadratic_value(of, of->regulator.S_state, it->anchor, slope);
    model.offset = extrapolate(coarse->value, fine->value)
                   - quadratic_value(of, it->S, it->anchor, slope);
    for (int i = 0; i < NX; i++) {
        model.slope[i] = extrapolate(coarse->gradient[i], fine->gradient[i]) - slope[i];
        model.offset -= model.slope[i] * (it->anchor[i] - of->centre[i]);
    }
    return model;
}

/* What the stages step over. */
RARE double survey_stages(const slow_tail *it, const problem *of, budget *account)
{
    double spacing[NX], hidden = 0;
    survey_spacing(of, it->means.z, it->means.periods, 1, spacing);
    for (int k = 0; k + 1 < it->means.periods; k++)
        if (stage_periods(it, k) > SLOW_FROM_PERIODS)
            hidden += stage_periods(it, k)
                      * hidden_cost(of, it->means.z + k, it->costates + k, spacing, account);
    return hidden;
}

/* Errors in cost: the one to aim for, and one that will do once finer grids stop helping. */
typedef struct { double wanted, at_worst; } tail_accuracy;

/* The first grid that can be solved and is long enough. Returns whether there is one.
 *
 * The rule does not damp an oscillation that it cannot resolve, so what is left at the end shows
 * both that and too short a tail. It counts as error in full. */
RARE int solve_first_grid(slow_tail *it, const problem *of, double most_left, budget *account,
                          tail_value *found)
{
    const double shortest = SLOW_TIME_CONSTANTS * of->regulator.slowest_periods;
    double periods = shortest, left_before = INFINITY;
    for (double grading = SLOW_GRADING; grading >= SLOW_FINEST_FIRST_GRADING;) {
        if (!lay_tail_grid(it, of, periods, grading)) return 0;
        const int is_solved = solve_tail_grid(it, of, account, found);
        if (is_solved && found->left <= most_left) return 1;
        if (it->meets_limit) return 0;
        if (is_solved && found->left < NO_PROGRESS * left_before) {
            left_before = found->left, periods *= SLOW_LENGTHENING;
        } else {
            left_before = INFINITY, periods = shortest, grading /= SLOW_FINER_FIRST_GRID;
        }
    }
    return 0;
}

/* Solve the tail from `end`, and set `terminal` to a model of it.
 * Returns 0 if that fails, or if the tail meets a limit. */
RARE int solve_slow_tail(slow_tail *it, const problem *of, const double *end, tail_accuracy error,
                         budget *account, terminal_cost *terminal)
{
    tail_value coarse, fine;
    memcpy(it->anchor, end, sizeof it->anchor);
    it->meets_limit = 0, it->negligible = error.wanted;
    const double most_left = smaller(error.wanted / 2, of->regulator.safe_level);
    if (!solve_first_grid(it, of, most_left, account, &coarse)) return 0;
    it->error = INFINITY;
    for (double earlier = NAN; 2 * it->means.periods <= SLOW_MOST_STAGES; coarse = fine) {
        refine_tail_grid(it);
        if (!solve_tail_grid(it, of, account, &fine)) return 0;
        const double value = extrapolate(coarse.value, fine.value), before = it->error;
        const double change = isnan(earlier) ? fine.value - coarse.value : value - earlier;
        it->error = SLOW_EXTRAPOLATION * fabs(change) + fine.left, earlier = value;
        if (it->error <= error.at_worst) it->error += survey_stages(it, of, account);
        const int is_finest = 2 * it->means.periods > SLOW_MOST_STAGES || it->error > before;
        if (it->error > (is_finest ? error.at_worst : error.wanted)) continue;
        *terminal = tail_model(it, of, &coarse, &fine);
        return 1;
    }
    return 0;
}

/* Whether the last solve's model still holds at `end`. */
RARE int is_near_anchor(const slow_tail *it, const problem *of, const double *end)
{
    double moved = 0;
    for (int i = 0; i < NX; i++) moved += of->metric[i] * square(end[i] - it->anchor[i]);
    return moved <= square(SLOW_REUSE) * squared_distance(of, end);
}

#endif
