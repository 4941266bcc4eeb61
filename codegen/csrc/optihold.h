/* The C interface of a plant's module. It does not depend on the plant: ask oh_sizes.
 *
 * Arrays are row-major doubles, and z = (x, u). A workspace belongs to one thread at a time.
 */
#ifndef OPTIHOLD_H
#define OPTIHOLD_H

#include <stddef.h>

typedef struct {
    int states, inputs, parameters, lanes;
    int has_running_cost;
    int smooth;     /* whether the plant and its cost are free of kinks and branches */
    int tape_bytes; /* what derivatives need of workspace for each RK4 step */
} oh_dimensions;

oh_dimensions oh_sizes(void);

/* ---- One sampling period ---- */

enum { OH_NO_COST, OH_QUADRATIC_COST, OH_GENERATED_COST };

typedef struct {
    double h;
    int steps;
    const double *parameters;
    int cost_kind;
    int intersample;       /* Simpson's rule on the RK4 grid (even steps), or h times the sample */
    const double *centre;  /* the equilibrium z; not read without a cost */
    const double *weights; /* symmetric W of the quadratic cost (z - centre)' W (z - centre) */
} oh_setup;

/* What oh_evaluate can write, with the shape for one point. */
enum {
    OH_NEXT,         /* (n)            phi_h */
    OH_COST,         /* (2)            the period's cost and its state part */
    OH_GRID,         /* (steps+1, n)   the states between samples; goes with the two above only */
    OH_DX,           /* (n, n) */
    OH_DU,           /* (n, m) */
    OH_GRADIENT,     /* (n+m)          of the cost */
    OH_GAUSS_NEWTON, /* (n+m, n+m)     the cost's Hessian without the flow's second derivatives */
    OH_CURVATURE,    /* (n+m, n+m)     the rest of the Hessian of p . phi_h + cost */
    OH_TENSOR,       /* (n, n+m, n+m)  the Hessian of each component of phi_h; needs OH_NO_COST */
    OH_OUTPUTS
};

typedef struct oh_period oh_period;

/* Copies the setup. Returns NULL when out of memory. */
oh_period *oh_period_new(const oh_setup *setup, int with_derivatives);
void oh_period_free(oh_period *period);

/* Fill the outputs that are not NULL for `count` points; only OH_CURVATURE reads p.
 * Returns 1 when the points and the results are all finite, and 0 when some may not be. */
int oh_evaluate(oh_period *period, size_t count, const double *x, const double *u, const double *p,
                double *const output[OH_OUTPUTS]);

/* One Euler step's Jacobian (n, n+m), which shows the continuous plant's: I + h A and h B. */
void oh_euler_jacobian(oh_period *period, const double *x, const double *u, double *jacobian);

/* The `evaluate` of hamiltonian.h; `period` is an oh_period with derivatives. */
int oh_hamiltonian_at(void *period, const double *z, const double *p, double *next, double *cost,
                      double *jacobian, double *gradient, double *hessian);

/* ---- The optimal control problem ---- */

/* The problem near its equilibrium, in deviations. */
typedef struct {
    const double *S, *K, *closed_loop; /* cost x' S x, input -K x, next state closed_loop x */
    const double *metric;              /* (n+m) weights that make squared deviations comparable */
    const double *lower, *upper;       /* input bounds, not deviations; infinite where absent */
    double unsaturated_level;          /* below this x' S x, LQR never meets a bound */
    int probes;
    const double *probe_maps; /* (probes, n, n): closed_loop to the powers 0, 1, 2, 4, 8, ... */
} oh_regulator;

typedef struct {
    double tolerance;
    int max_iterations; /* for each attempt */
    int max_horizon;
    int max_steps; /* RK4 steps are raised up to this as accuracy needs; 0 keeps the setup's */
    double effort; /* scales the number of restarts; 0 for none */
    unsigned long long seed;
    int (*interrupted)(void *); /* polled every few milliseconds */
    void *interrupt_context;
} oh_options;

enum {
    OH_CONVERGED,
    OH_NOT_FINITE,
    OH_STALLED,
    OH_ITERATION_LIMIT,
    OH_HORIZON_LIMIT,
    OH_UNREACHABLE,
    OH_SADDLE,
    OH_TOO_STIFF,
    OH_OUT_OF_MEMORY,
    OH_INTERRUPTED
};

/* The numbers that sum up one solve. The errors are relative to the cost. */
enum {
    OH_STATUS,
    OH_PERIODS,
    OH_STEPS, /* used; with OH_TOO_STIFF, needed */
    OH_ITERATIONS,
    OH_TOTAL_COST,
    OH_SECOND_ORDER,
    OH_TAIL_ERROR,
    OH_INTEGRATION_ERROR,
    OH_LOCAL_OPTIMA,
    OH_WORK, /* integrator steps over all attempts; one without derivatives counts a quarter */
    OH_SUMMARY
};

typedef struct oh_solver oh_solver;

/* The arrays of both arguments must outlive the solver. Returns NULL when out of memory. */
oh_solver *oh_solver_new(const oh_setup *setup, const oh_regulator *regulator);
void oh_solver_free(oh_solver *solver);

/* Solve from x0. The guess has guess_periods + 1 rows of z, and is absent when that count is 0.
 * Writes the summary, and the first input (NaN on failure). */
void oh_solve(oh_solver *solver, const oh_options *options, const double *x0, const double *guess,
              int guess_periods, double summary[OH_SUMMARY], double *u0);

/* After a solve that converged, write one after another, for its N periods: x (N+1, n), u (N, m),
 * p (N+1, n), the cost to go (N+1), du/dx (N, m, n), the unsaturated u (N, m) and du/dx (N, m, n),
 * the state part of the N periods' cost (1) and the relative size of the last correction (1). */
void oh_trajectory(oh_solver *solver, double *out);

/* An estimate of the error in x' S x as the cost to go from x. */
double oh_tail_error(oh_solver *solver, const double *x);

/* An estimate of what RK4 adds to the cost of a trajectory: periods + 1 rows of z and of p. */
double oh_integration_error(oh_solver *solver, int periods, const double *z, const double *p);

#endif
