/* The solver's memory, and the small vector operations that all its parts use. */
#ifndef OPTIHOLD_SOLVER_STATE_H
#define OPTIHOLD_SOLVER_STATE_H

#include <float.h>

#include "period.h"

#define EACH_STATE(i) UNROLL(16) for (int i = 0; i < NX; i++)
#define EACH_INPUT(j) UNROLL(4) for (int j = 0; j < NU; j++)
#define ROLLOUTS 4

/* Nodes 0 to `periods`. The last node's input is unused. */
typedef struct {
    int periods;
    double (*z)[NZ], (*p)[NX];
    double cost, residual, tail_error, integration_error;
    double tail_offset, tail_slope[NX]; /* what x' S x misses of a very slow mode's cost */
    int second_order;
} path;

/* The Riccati sweep's result at a node: p = P dx + s, and the rows of the eliminated inputs. */
typedef struct {
    double P[NX][NX_PADDED], s[NX_PADDED];
    double row[NU][NZ_PADDED];
    double slope[ROUND_UP(NU, LANES)], inverse_pivot[ROUND_UP(NU, LANES)];
} policy;

/* One input at one node, when there are bounds. */
typedef struct {
    int side;          /* -1 or 1 at the lower or upper bound, 0 when free */
    double multiplier; /* the Hamiltonian's slope in a bound input */
    double change, lower_dual, upper_dual, barrier_slope, barrier_curvature; /* interior point */
} bound_state;

/* Beside the statuses of optihold.h. OUTDONE: an attempt is heading for s->best, or for worse. */
enum { CONTINUE = -1, OUTDONE = -2, ARRIVED = -3 };

/* Restarts are compared at this tolerance, and only a winner is solved to the full one. */
#define ROUGH 1e-3
/* An optimum whose integration error is this share of its cost may be an artefact of RK4. */
#define UNRESOLVED 0.02

struct oh_solver {
    oh_setup setup;
    oh_period *period; /* for `steps`, which a solve may raise above the setup's */
    oh_regulator regulator;
    int steps, bounded, smooth;
    double centre[NZ], metric[NZ];
    double squared_resolution; /* Deviations from a large equilibrium lose their last digits. */
    int constant_cost_hessian; /* true for a quadratic cost at the samples */
    hessian cost_hessian, no_curvature;
    expansion probes[4];

    const oh_options *options;
    double start[NX];
    int natural_periods; /* what the linear loop needs from the start */
    int iterations;
    double work_left, unpolled_work; /* in evaluations of a period, and in operations */
    double work;                     /* of this solve: see OH_WORK */
    double end_weight; /* of x' S x at the last node; 1 except in descent.h */
    int stagewise;     /* whether the sweep chooses the saturated inputs, node by node */
    uint64_t random;
    int indefinite_node, indefinite_input; /* where the last sweep failed */
    double indefinite_pivot;

    /* Each array has `capacity` nodes. */
    int capacity;
    path now, trial, anchor, best;
    path step; /* the Newton change of z, and the new p */
    outcome *outcomes;
    expansion *expansions;
    hessian *gauss_newton;
    policy *policies;
    bound_state (*bounds)[NU];
    double (*rollouts)[ROLLOUTS][NZ];
};

#define NODE_ARRAYS 16

/* The arrays that grow with the horizon, each with its bytes a node (0 when it is not in use). */
RARE void list_arrays(oh_solver *s, void *array[NODE_ARRAYS], size_t bytes[NODE_ARRAYS])
{
    path *paths[] = {&s->now, &s->trial, &s->anchor, &s->best, &s->step};
    int count = 0;
#define LIST(member, used) (array[count] = &(member), bytes[count++] = (used) * sizeof *(member))
    for (int i = 0; i < 5; i++) LIST(paths[i]->z, 1), LIST(paths[i]->p, 1);
    LIST(s->outcomes, 1), LIST(s->expansions, 1), LIST(s->policies, 1), LIST(s->rollouts, 1);
    LIST(s->gauss_newton, !s->constant_cost_hessian), LIST(s->bounds, s->bounded);
#undef LIST
}

/* Make room for `periods`, keeping the contents. Returns whether there is room. */
RARE int reserve(oh_solver *s, int periods)
{
    if (periods < s->capacity) return 1;
    const int capacity = periods + periods / 2 + 32;
    void *array[NODE_ARRAYS];
    size_t bytes[NODE_ARRAYS];
    list_arrays(s, array, bytes);
    for (int i = 0; i < NODE_ARRAYS; i++) {
        void *old, *grown = aligned_new(bytes[i] * (size_t)capacity);
        if (!grown) return 0;
        memcpy(&old, array[i], sizeof old);
        if (array[i] == &s->policies) memset(grown, 0, bytes[i] * (size_t)capacity); /* padding */
        if (old) memcpy(grown, old, bytes[i] * (size_t)s->capacity);
        aligned_free(old);
        memcpy(array[i], &grown, sizeof grown);
    }
    s->capacity = capacity;
    return 1;
}

/* Returns whether there was memory for it. */
RARE int use_steps(oh_solver *s, int steps)
{
    if (steps == s->steps) return 1;
    oh_setup setup = s->setup;
    setup.steps = steps;
    oh_period *period = oh_period_new(&setup, 1);
    if (!period) return 0;
    oh_period_free(s->period);
    s->period = period, s->steps = steps;
    return 1;
}

OUTLINE void copy_path(path *to, const path *from)
{
    double (*z)[NZ] = to->z, (*p)[NX] = to->p;
    *to = *from;
    to->z = memcpy(z, from->z, (size_t)(from->periods + 1) * sizeof *z);
    to->p = memcpy(p, from->p, (size_t)(from->periods + 1) * sizeof *p);
}

OUTLINE void spend(oh_solver *s, int periods, double share)
{
    s->work_left -= share * periods;
    s->work += share * periods * s->steps;
    s->unpolled_work += share * periods * (NZ + 2) * (NZ + 2) * (NZ + s->steps);
}

/* Count an iteration. Returns 0 if the user has interrupted. */
OUTLINE int begin_iteration(oh_solver *s)
{
    s->iterations++;
    if (s->unpolled_work < 1e7) return 1;
    s->unpolled_work = 0;
    return !s->options->interrupted(s->options->interrupt_context);
}

INLINE int is_resolved(const path *at) { return at->integration_error <= UNRESOLVED; }
INLINE int has_answer(const oh_solver *s) { return s->best.periods && is_resolved(&s->best); }

INLINE double larger(double a, double b) { return a > b ? a : b; }
INLINE double smaller(double a, double b) { return a < b ? a : b; }

INLINE double within_bounds(const oh_solver *s, int j, double u)
{
    return larger(s->regulator.lower[j], smaller(s->regulator.upper[j], u));
}

/* -1 at or below input j's lower bound, 1 at or above its upper one, else 0. */
INLINE int side_of(const oh_solver *s, int j, double u)
{
    return (u >= s->regulator.upper[j]) - (u <= s->regulator.lower[j]);
}

INLINE double dot(const double *a, const double *b, int count)
{
    double even = 0, odd = 0; /* Two chains halve the latency. */
    UNROLL(8) for (int i = 0; i + 1 < count; i += 2)
        even += a[i] * b[i], odd += a[i + 1] * b[i + 1];
    return count % 2 ? even + (odd + a[count - 1] * b[count - 1]) : even + odd;
}

/* The same on vectors. It pays for long rows that have not just been written. */
INLINE double wide_dot(const double *a, const double *b, int count)
{
    if (count < 2 * LANES) return dot(a, b, count);
    const int whole = count / LANES * LANES;
    lane sum = lane_load(a) * lane_load(b);
    UNROLL(4) for (int i = LANES; i < whole; i += LANES) sum += lane_load(a + i) * lane_load(b + i);
    return whole < count ? lane_sum(sum) + dot(a + whole, b + whole, count - whole) : lane_sum(sum);
}

/* out = matrix x, for a matrix with NX columns. */
OUTLINE void multiply(const double *matrix, int rows, const double *x, double *restrict out)
{
    for (int i = 0; i < rows; i++) out[i] = wide_dot(matrix + i * NX, x, NX);
}

/* The linear cost to go x' S x of a state, and its gradient. */
OUTLINE double linear_value(const oh_solver *s, const double *x, double *restrict gradient)
{
    double deviation[NX];
    EACH_STATE(i) deviation[i] = 2 * (x[i] - s->centre[i]);
    multiply(s->regulator.S, NX, deviation, gradient);
    return 0.25 * dot(deviation, gradient, NX);
}

/* The cost after the last node of s->now, if that node were x, and its gradient. */
OUTLINE double end_cost(const oh_solver *s, const double *x, double *restrict gradient)
{
    double cost = s->end_weight * linear_value(s, x, gradient) + s->now.tail_offset;
    for (int i = 0; i < NX; i++) {
        cost += s->now.tail_slope[i] * (x[i] - s->centre[i]);
        gradient[i] = s->end_weight * gradient[i] + s->now.tail_slope[i];
    }
    return cost;
}

INLINE void forget_tail(path *at)
{
    at->tail_offset = 0;
    memset(at->tail_slope, 0, sizeof at->tail_slope);
}

/* The state that node k should have: the start, or where the period before it leads. */
INLINE const double *arrival(const oh_solver *s, int k)
{
    return k ? s->outcomes[k - 1].next : s->start;
}

/* The squared size of a path's deviation from the equilibrium. */
OUTLINE double squared_extent(const oh_solver *s, const path *at)
{
    double sum[NZ] = {0};
    for (int k = 0; k < at->periods; k++) {
        UNROLL(16) for (int i = 0; i < NZ; i++)
            sum[i] += (at->z[k][i] - s->centre[i]) * (at->z[k][i] - s->centre[i]);
    }
    return dot(sum, s->metric, NZ);
}

#endif
