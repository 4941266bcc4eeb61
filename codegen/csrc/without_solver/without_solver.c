/* Takes the place of solver.c, by far the slowest unit to compile, in a module that only evaluates
 * periods. No stage or solver can be made, so nothing reaches the functions that take one. */
#include <stdlib.h>

#include "optihold.h"

int oh_stage_states(void) { return oh_sizes().states; }
oh_stage *oh_stage_new(const oh_setup *setup, const oh_limits *limits) { return NULL; }
oh_solver *oh_solver_new(const oh_setup *setup, const oh_regulator *regulator,
                         const oh_limits *limits) { return NULL; }
void oh_stage_free(oh_stage *stage) {}
void oh_solver_free(oh_solver *solver) {}

int oh_stage_width(const oh_stage *stage) { abort(); }
void oh_stage_table(const oh_stage *stage, double *table) { abort(); }
void oh_stage_values(oh_stage *stage, size_t count, const double *z, double *outcomes,
                     double *sides) { abort(); }
void oh_stage_worst(oh_stage *stage, size_t count, const double *z, double *worst) { abort(); }
void oh_stage_slopes(oh_stage *stage, size_t count, const double *z, double *rows) { abort(); }
size_t oh_solver_bytes(oh_solver *solver) { abort(); }
void oh_solve(oh_solver *solver, const oh_options *options, oh_interrupt interrupt,
              const double *x0, const oh_guess *guess, oh_summary *summary, double *u0) { abort(); }
void oh_write_solution(oh_solver *solver, const oh_solution *out, oh_summary *summary) { abort(); }
double oh_tail_error(oh_solver *solver, const double *x) { abort(); }
double oh_integration_error(oh_solver *solver, const oh_guess *along) { abort(); }

/* Only solves choose step counts. */
int oh_refined_steps(int steps, double excess, double order, double margin, double least,
                     double most) { abort(); }
