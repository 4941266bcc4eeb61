/* What a controller's parts know of each other. Its settings and its law are in one file, its plant
 * in a second, the solver in a third, and any estimator in a fourth. */
#ifndef OPTIHOLD_ONLINE_H
#define OPTIHOLD_ONLINE_H

#include "allocation.h"
#include "optihold.h"
#include "statuses.h"

typedef struct {
    oh_setup setup; /* with the default parameters, and the equilibrium at them */
    oh_regulator regulator;
    oh_limits limits;
    int parameters, constants; /* the setup has `constants` numbers, of which these come first */
    int delay;                 /* in whole periods */
    int memory;                /* the earlier inputs that a law takes */
    int horizon, iterations, startup_iterations, has_law;
    const double *periods; /* of each state that is an angle, else 0 */
    const double *state_lower, *state_upper, *rate_lower, *rate_upper;
    const double *mobility; /* how freely each entry of a stage's z moves to find a steady state */
    const int *is_tracked;  /* for each parameter, whether the estimator gives it */
    const int *is_weighed;  /* whether an entry of z is a state that the cost weighs */
} oh_controller;

/* An extended Kalman filter. Its plant has the tracked parameters as further inputs, and the
 * outputs in place of constraints. Its estimate is the state, and then those parameters. */
typedef struct {
    oh_setup main, lag; /* the second has no steps, unless a delay splits the period */
    int constants;      /* of the setups */
    const int *places;  /* among the controller's parameters: the tracked ones, then the others */
    const double *process_root, *measurement_root; /* times their transposes, the covariances */
    const double *first_estimate, *first_root;
    const double *spread;        /* sizes of the states, in which to widen the first covariance */
    const double *lower, *upper; /* of the estimate */
    const double *periods, *output_periods;
} oh_filter;

void oh_describe_controller(oh_controller *it);
void oh_describe_filter(oh_filter *it);

/* Put into z = (x, u) those entries of the equilibrium that are written in parameters. */
void oh_written_target(const double *parameter, double *z);

/* The law's input, as it would be about the equilibrium `target` = (x, u). Returns 0 if the law
 * takes the state for infeasible. */
int oh_feedback(const double *x, const double *previous, const double *parameters,
                const double *target, double *u);

typedef struct oh_estimator oh_estimator;

/* Returns NULL if the pool is too small. What the estimator has learnt is left as it is. */
oh_estimator *oh_estimator_in(memory_pool *pool);
void oh_estimator_reset(oh_estimator *it);

/* Follow the period that has ended, in which the input `arrived` took over from `before`, and take
 * in the measurement. Writes the state and the tracked parameters, and returns a status. */
int oh_estimate(oh_estimator *it, const double *y, const double *before, const double *arrived,
                double *parameters, double *x);

/* Make `memory` a controller at rest. Returns the bytes that it needs, or 0 if there are too few.
 * `previous`, unless NULL, has the earlier inputs, oldest first. */
size_t oh_online_reset(void *memory, size_t bytes, const double *previous);

int oh_online_step(void *memory, size_t bytes, const double *y, const double *parameters,
                   double *u);

/* What the last step worked from, and its plan as rows of (x, u). Any may be NULL. Returns the
 * iterations that it took. */
int oh_online_report(void *memory, size_t bytes, double *x, double *parameters, double *target,
                     double *plan);

#endif
