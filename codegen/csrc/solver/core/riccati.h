/* The Newton step on all nodes in O(N): a Riccati sweep backward, then a linear pass forward. */
#ifndef OPTIHOLD_RICCATI_H
#define OPTIHOLD_RICCATI_H

#include "linearisation.h"

/* The Hessian of a step: Gauss-Newton + curvature_share * curvature + regularisation * metric. */
typedef struct {
    double curvature_share, regularisation;
} hessian_model;

#define EXACT_HESSIAN ((hessian_model){1, 0})
#define GAUSS_NEWTON ((hessian_model){0, 0})

/* The sweep's result at a node: p = P dx + s, and the rows of the eliminated inputs. */
typedef struct {
    double P[NX][NX_PADDED], s[NX_PADDED];
    double row[NU][NZ_PADDED];
    double slope[ROUND_UP(NU, LANES)], inverse_pivot[ROUND_UP(NU, LANES)];
} policy;

/* One input at one node, when there are bounds. */
typedef struct {
    int side;          /* -1 or 1 when fixed at the lower or upper bound, 0 when free */
    double multiplier; /* the Hamiltonian's slope in a fixed input */
    double change, lower_dual, upper_dual, barrier_slope, barrier_curvature; /* interior point */
} bound_state;

typedef struct {
    policy *policies;
    bound_state (*bounds)[NU]; /* NULL without bounds */
    trajectory step;           /* the change of z, and the new p */
    struct {
        int node, input;
        double pivot;
    } indefinite; /* where the last sweep failed */
} riccati;

RARE void riccati_lay_out(riccati *it, int bounded, arena *from)
{
    TAKE_NODES(from, it->policies);
    if (bounded) TAKE_NODES(from, it->bounds);
    trajectory_lay_out(&it->step, from);
}

INLINE int fixed_side(const riccati *it, int k, int j)
{
    return it->bounds ? it->bounds[k][j].side : 0;
}

/* Products go by tiles of registers. A last tile that does not fit overlaps the one before. */
#define TILE_ROWS(rows) ((rows) <= 5 ? (rows) : (rows) % 4 && (rows) % 3 == 0 ? 3 : 4)
#define TILE_VECTORS (VECTORS == 1 ? 1 : VECTORS == 3 ? 3 : 2)
#define FITTED(first, size, total) ((first) + (size) <= (total) ? (first) : (total) - (size))
#if NZ <= 8
#define UNROLL_IF_SMALL UNROLL(8)
#else
#define UNROLL_IF_SMALL UNROLL(1)
#endif

typedef union {
    lane vector[VECTORS];
    double entry[NZ_PADDED];
} padded_row;

/* sum[i][v] += Σ_k left[i * across + k * along] * right[k * NZ_PADDED + v * LANES ...] */
INLINE void add_tile(int rows, const double *left, int across, int along, const double *right,
                     lane sum[5][TILE_VECTORS])
{
    UNROLL_IF_SMALL for (int k = 0; k < NX; k++) {
        UNROLL(5) for (int i = 0; i < rows; i++) {
            const double factor = left[i * across + k * along];
            EACH_VECTOR(v, TILE_VECTORS)
                sum[i][v] += factor * lane_load(right + k * NZ_PADDED + v * LANES);
        }
    }
}

/* PF = P F, and the lower triangle of Q = cost + share * curvature + F' P F. */
INLINE void propagate(const policy *after, const stage_expansion *at, const stage_hessian *cost,
                      double share, const stage_hessian *curvature, padded_row *restrict PF,
                      padded_row *restrict Q)
{
    lane sum[5][TILE_VECTORS];
#define EACH_IN_TILE(rows) UNROLL(5) for (int i = 0; i < (rows); i++) EACH_VECTOR(v, TILE_VECTORS)
    UNROLL_IF_SMALL for (int row = 0; row < NX; row += TILE_ROWS(NX)) {
        for (int vector = 0; vector < VECTORS; vector += TILE_VECTORS) {
            const int a = FITTED(row, TILE_ROWS(NX), NX), b = FITTED(vector, TILE_VECTORS, VECTORS);
            EACH_IN_TILE(TILE_ROWS(NX)) sum[i][v] = splat(0);
            add_tile(TILE_ROWS(NX), after->P[a], NX_PADDED, 1, &at->jacobian[0][b * LANES], sum);
            EACH_IN_TILE(TILE_ROWS(NX)) PF[a + i].vector[b + v] = sum[i][v];
        }
    }
    UNROLL_IF_SMALL for (int row = 0; row < NZ; row += TILE_ROWS(NZ)) {
        const int a = FITTED(row, TILE_ROWS(NZ), NZ);
        for (int vector = 0; vector * LANES < a + TILE_ROWS(NZ); vector += TILE_VECTORS) {
            const int b = FITTED(vector, TILE_VECTORS, VECTORS);
            EACH_IN_TILE(TILE_ROWS(NZ)) {
                const int column = (b + v) * LANES;
                sum[i][v] = lane_load(&cost->row[a + i][column])
                            + share * lane_load(&curvature->row[a + i][column]);
            }
            const double *right = (const double *)PF + b * LANES;
            add_tile(TILE_ROWS(NZ), &at->jacobian[0][a], 1, NZ_PADDED, right, sum);
            EACH_IN_TILE(TILE_ROWS(NZ)) Q[a + i].vector[b + v] = sum[i][v];
        }
    }
#undef EACH_IN_TILE
}

/* The change that takes input j of node k to the bound on its side. */
INLINE double change_to_bound(const riccati *it, const subproblem *sub, int k, int j)
{
    const oh_regulator *regulator = &sub->problem->regulator;
    const double *bound = it->bounds[k][j].side < 0 ? regulator->lower : regulator->upper;
    return bound[j] - sub->about->z[k][NX + j];
}

/* Eliminate the inputs of node k from the quadratic (Q, g), last first, leaving P and s.
 * Returns 0 at a free input whose pivot is not positive. */
INLINE int eliminate_inputs(riccati *it, const subproblem *sub, int k, double regularisation,
                            padded_row *restrict Q, padded_row *restrict g, policy *restrict out)
{
    const double *metric = sub->problem->metric;
    UNROLL(4) for (int j = NU - 1; j >= 0; j--) {
        const int own = NX + j, vectors = (own - 1) / LANES + 1;
        const bound_state *bound = it->bounds ? &it->bounds[k][j] : NULL;
        double pivot = Q[own].entry[own] + regularisation * metric[own], slope = g->entry[own];
        if (bound) pivot += bound->barrier_curvature, slope += bound->barrier_slope;
        const double inverse = 1 / pivot;
        EACH_VECTOR(v, own / LANES + 1) lane_store(&out->row[j][v * LANES], Q[own].vector[v]);
        out->slope[j] = slope;
        out->inverse_pivot[j] = inverse;

        const int fixed = bound && bound->side;
        const double change = fixed ? change_to_bound(it, sub, k, j) : -slope * inverse;
        EACH_VECTOR(v, vectors) g->vector[v] += change * Q[own].vector[v];
        if (fixed) continue;
        if (!(pivot > 0 && pivot < INFINITY)) {
            it->indefinite.node = k, it->indefinite.input = j, it->indefinite.pivot = pivot;
            return 0;
        }
        lane scaled[VECTORS];
        EACH_VECTOR(v, vectors) scaled[v] = inverse * Q[own].vector[v];
#if NZ <= 16
        UNROLL(16)
#endif
        for (int i = 0; i < own; i++)
            EACH_VECTOR(v, i / LANES + 1) Q[i].vector[v] -= out->row[j][i] * scaled[v];
    }
    /* Only one triangle is trusted: rounding in the other would grow along an unstable plant. */
    EACH_STATE(i) {
        UNROLL(16) for (int j = 0; j < i; j++) out->P[i][j] = out->P[j][i] = Q[i].entry[j];
        out->P[i][i] = Q[i].entry[i] + regularisation * metric[i];
        out->s[i] = g->entry[i];
    }
    return 1;
}

/* Sets the bounds of node k from its quadratic (Q, g), just before the inputs are eliminated. */
typedef void bound_rule(riccati *it, const subproblem *sub, int k, double regularisation,
                        const padded_row *Q, const padded_row *g);

/* Returns whether the model is positive definite on the free inputs. Without a rule, the inputs
 * are fixed as it->bounds has them. */
OUTLINE int sweep(riccati *it, const subproblem *sub, hessian_model with, bound_rule *rule)
{
    const int N = sub->about->periods;
    const linearisation periods = *sub->linearisation;
    double (*const z)[NZ] = sub->about->z;
    policy *const policies = it->policies, *const last = policies + N;
    terminal_value(sub->problem, sub->terminal, z[N], last->s);
    for (int i = 0; i < NX; i++)
        for (int j = 0; j < NX; j++)
            last->P[i][j] = 2 * sub->terminal->weight * sub->terminal->S[i * NX + j];

    for (int k = N - 1; k >= 0; k--) {
        const stage_expansion *at = periods.expansions + k;
        const policy *after = policies + k + 1;
        const condensed_stage *condensed =
            CONSTRAINED && sub->condensed ? sub->condensed + k : NULL;
        const stage_hessian *cost = condensed ? &condensed->hessian : cost_hessian(sub, k);
        const double *gradient = condensed ? condensed->gradient : at->gradient;
        padded_row PF[NX], Q[NZ], g;
        /* Without a share the curvature may be stale or NaN, so something finite stands in. */
        const stage_hessian *curvature = cost;
#if WITH_CURVATURE
        if (with.curvature_share > 0) curvature = &at->curvature;
#endif
        propagate(after, at, cost, with.curvature_share, curvature, PF, Q);

        lane direct[VECTORS], carried[VECTORS];
        EACH_VECTOR(v, VECTORS)
            direct[v] = lane_load(gradient + v * LANES), carried[v] = splat(0);
        UNROLL_IF_SMALL for (int i = 0; i < NX; i++) {
            const double defect = periods.outcomes[k].next[i] - z[k + 1][i];
            EACH_VECTOR(v, VECTORS) {
                direct[v] += after->s[i] * lane_load(&at->jacobian[i][v * LANES]);
                carried[v] += defect * PF[i].vector[v];
            }
        }
        EACH_VECTOR(v, VECTORS) g.vector[v] = direct[v] + carried[v];
        if (rule) rule(it, sub, k, with.regularisation, Q, &g);
        if (!eliminate_inputs(it, sub, k, with.regularisation, Q, &g, policies + k)) return 0;
    }
    return 1;
}

/* After a sweep with no fixed inputs: the same for new condensed gradients, at far less cost. */
OUTLINE void sweep_gradients(riccati *it, const subproblem *sub)
{
    const linearisation periods = *sub->linearisation;
    for (int k = sub->about->periods - 1; k >= 0; k--) {
        policy *at = it->policies + k;
        const policy *after = at + 1;
        lane costate[NX_PADDED / LANES];
        double next[NX_PADDED];
        padded_row g;
        EACH_VECTOR(v, NX_PADDED / LANES) costate[v] = splat(0);
        EACH_STATE(i) {
            const double defect = periods.outcomes[k].next[i] - sub->about->z[k + 1][i];
            EACH_VECTOR(v, NX_PADDED / LANES)
                costate[v] += defect * lane_load(after->P[i] + v * LANES);
        }
        memcpy(next, costate, sizeof next);
        EACH_VECTOR(v, VECTORS) g.vector[v] = lane_load(sub->condensed[k].gradient + v * LANES);
        EACH_STATE(i) EACH_VECTOR(v, VECTORS)
            g.vector[v] +=
                (next[i] + after->s[i]) * lane_load(periods.expansions[k].jacobian[i] + v * LANES);
        UNROLL(4) for (int j = NU - 1; j >= 0; j--) {
            const double change = -(at->slope[j] = g.entry[NX + j]) * at->inverse_pivot[j];
            EACH_VECTOR(v, (NX + j - 1) / LANES + 1)
                g.vector[v] += change * lane_load(at->row[j] + v * LANES);
        }
        EACH_STATE(i) at->s[i] = g.entry[i];
    }
}

/* Follow the swept policies from the start, filling it->step and the bounds' multipliers. */
OUTLINE void follow(riccati *it, const subproblem *sub)
{
    const int N = it->step.periods = sub->about->periods;
    const linearisation periods = *sub->linearisation;
    const trajectory step = it->step;
    double (*const z)[NZ] = sub->about->z, dz[NZ];
    EACH_STATE(i) dz[i] = sub->start[i] - z[0][i];
    for (int k = 0;; k++) {
        const policy *at = it->policies + k;
        double *restrict change = step.z[k], *restrict costate = step.p[k];
        lane sum[NX_PADDED / LANES];
        EACH_VECTOR(v, NX_PADDED / LANES) sum[v] = lane_load(at->s + v * LANES);
        EACH_STATE(i) EACH_VECTOR(v, NX_PADDED / LANES)
            sum[v] += dz[i] * lane_load(at->P[i] + v * LANES);
        memcpy(costate, sum, sizeof *step.p);
        EACH_STATE(i) change[i] = dz[i];
        if (k == N) {
            EACH_INPUT(j) change[NX + j] = 0;
            return;
        }
        EACH_INPUT(j) {
            const double slope = at->slope[j] + dot(at->row[j], dz, NX + j);
            dz[NX + j] = -slope * at->inverse_pivot[j];
            if (fixed_side(it, k, j)) {
                dz[NX + j] = change_to_bound(it, sub, k, j);
                it->bounds[k][j].multiplier = slope + dz[NX + j] / at->inverse_pivot[j];
            }
            change[NX + j] = dz[NX + j];
        }
        double next[NX];
        UNROLL_IF_SMALL for (int i = 0; i < NX; i++) {
            const double *row = periods.expansions[k].jacobian[i];
            next[i] = periods.outcomes[k].next[i] - z[k + 1][i]
                      + (NZ > 8 ? wide_dot(row, dz, NZ) : dot(row, dz, NZ));
        }
        EACH_STATE(i) dz[i] = next[i];
    }
}

/* After a sweep that failed: a direction of negative curvature, with the costates unchanged. */
RARE void follow_negative_curvature(riccati *it, const subproblem *sub)
{
    const int N = it->step.periods = sub->about->periods, node = it->indefinite.node;
    memcpy(it->step.p, sub->about->p, (size_t)(N + 1) * sizeof *it->step.p);
    memset(it->step.z, 0, (size_t)(N + 1) * sizeof *it->step.z);
    it->step.z[node][NX + it->indefinite.input] = 1;
    for (int k = node; k < N; k++) {
        const policy *at = it->policies + k;
        double *dz = it->step.z[k];
        for (int j = k == node ? it->indefinite.input + 1 : 0; j < NU; j++) {
            if (fixed_side(it, k, j)) continue;
            for (int i = 0; i < NX + j; i++)
                dz[NX + j] -= at->row[j][i] * dz[i] * at->inverse_pivot[j];
        }
        for (int i = 0; i < NX; i++)
            it->step.z[k + 1][i] = dot(sub->linearisation->expansions[k].jacobian[i], dz, NZ);
    }
}

/* A step's squared norm, its slope in the cost, and the new costates times the defects. */
typedef struct {
    double squared_norm, cost_slope, multiplied_defect;
} step_measures;

OUTLINE step_measures measure_step(const riccati *it, const subproblem *sub)
{
    const int N = sub->about->periods;
    double squared[NZ] = {0}, slope = 0, multiplied = 0, end_slope[NX], defect[NX];
    for (int k = 0; k <= N; k++) {
        const double *dz = it->step.z[k], *target = arrival(sub, k);
        UNROLL(16) for (int i = 0; i < NZ; i++) squared[i] += dz[i] * dz[i];
        EACH_STATE(i) defect[i] = target[i] - sub->about->z[k][i];
        multiplied += dot(it->step.p[k], defect, NX);
        if (k < N) slope += wide_dot(sub->linearisation->expansions[k].gradient, dz, NZ);
    }
    terminal_value(sub->problem, sub->terminal, sub->about->z[N], end_slope);
    slope += dot(end_slope, it->step.z[N], NX);
    return (step_measures){dot(squared, sub->problem->metric, NZ), slope, multiplied};
}

/* The change of cost at the quadratic model's minimum, right to third order in the step. */
INLINE double predicted_change(step_measures step)
{
    return 0.5 * (step.cost_slope + step.multiplied_defect);
}

/* to = from + length * it->step. The two may be the same. */
OUTLINE void take_step(const riccati *it, const problem *of, const trajectory *from, double length,
                       trajectory *to)
{
    const int N = to->periods = from->periods;
    const double *z = from->z[0], *dz = it->step.z[0], *p = from->p[0], *new_p = it->step.p[0];
    double *to_z = to->z[0], *to_p = to->p[0];
    const size_t z_count = (size_t)(N + 1) * NZ, p_count = (size_t)(N + 1) * NX;
    size_t e = 0;
    for (; e + LANES <= z_count; e += LANES)
        lane_store(to_z + e, lane_load(z + e) + length * lane_load(dz + e));
    for (; e < z_count; e++) to_z[e] = z[e] + length * dz[e];
    for (e = 0; e + LANES <= p_count; e += LANES)
        lane_store(to_p + e, (1 - length) * lane_load(p + e) + length * lane_load(new_p + e));
    for (; e < p_count; e++) to_p[e] = (1 - length) * p[e] + length * new_p[e];
    for (int k = 0; !CONSTRAINED && it->bounds && k < N; k++) {
        for (int j = 0; j < NU; j++) { /* A full step lands on a bound exactly. */
            const int side = length == 1 ? it->bounds[k][j].side : 0;
            to->z[k][NX + j] = within_bounds(of, j, side ? side * INFINITY : to->z[k][NX + j]);
        }
    }
}

#endif
