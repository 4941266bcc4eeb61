/* Many closed loops of a compiled law with a plant's stages. It does not depend on the plant.
 *
 * A run's results depend on its start and its row alone, so threads may share the rows in any way.
 */
#ifndef OPTIHOLD_CLOSED_LOOPS_H
#define OPTIHOLD_CLOSED_LOOPS_H

#include "optihold.h"

/* As the _evaluate function of an exported law. */
typedef void (*oh_law)(const double *x, const double *previous, const double *parameters,
                       double *u);

/* X(name, entries), with s for a stage's states. The matrices are those of oh_regulator. */
#define OH_LOOP_ARRAYS(X)                                                                          \
    X(centre, s + m)           /* the equilibrium; its input stands for all earlier ones */        \
    X(periods, n)              /* of each state that is an angle, or 0 */                          \
    X(wrapped, n)              /* the same, but 0 for an angle that a bound keeps on its turn */   \
    X(S, s * s) X(S_transient, s * s) X(S_invariant, s * s)                                        \
    X(parameters, scheduled)   /* for the law */                                                   \
    X(noise, noise_rows * n)   /* added to what the law sees, row after row */                     \
    X(give_up, limits)         /* a run ends once a limit's side is above this */

/* X(type, name). The tail is x' S x, and a run's size the lesser of its cost and largest tail. */
#define OH_LOOP_NUMBERS(X)                                                                         \
    X(int, scheduled) X(int, noise_rows) X(int, limits)                                            \
    X(int, delay)            /* whole periods from a sample until its input arrives */             \
    X(int, memory)           /* earlier inputs that the law takes */                               \
    X(int, most_periods)                                                                           \
    X(int, records)          /* how many rows of a path to write, */                               \
    X(int, stride)           /* one in this many periods */                                        \
    X(int, settles)          /* if not, none of the rest is read, and runs go on to the end */     \
    X(double, rest_share)    /* of its size, that a settled run may have left in its transient */  \
    X(double, accuracy)      /* relative, of a settled run's cost */                               \
    X(double, decay_periods) /* the time constant with which that cost is taken to converge */     \
    X(double, rounding)      /* a tail that is no more than rounding */                            \
    X(double, safe_level)                                                                          \
    X(double, ceiling)       /* a run that costs more is lost */                                   \
    X(int, first_check)      /* and so is one whose tail's peak, over stretches of this length */  \
    X(double, shrinkage)     /* and then twice as long, fails to fall to this share */

#define OH_LOOP_ENDINGS(X) X(UNFINISHED) X(SETTLED) X(LOST) X(GIVEN_UP)
#define OH_LOOP_SUMMARY(X) X(ending) X(periods) X(spent) X(tail)

typedef struct {
    OH_LOOP_ARRAYS(OH_AS_INPUT)
    OH_LOOP_NUMBERS(OH_AS_NUMBER)
} oh_loop;

typedef struct { OH_LOOP_SUMMARY(OH_AS_DOUBLE) } oh_loop_summary;
enum { OH_LOOP_ENDINGS(OH_AS_ENUMERATOR) };

/* Run from `count` starts, of which the first is row `first_row` of a larger batch.
 *
 * For each, write its summary, each limit's largest side in `worst`, and in `paths` the state and
 * the arriving input of each recorded period that it reached. Returns 0 when out of memory.
 */
int oh_run_loops(oh_stage *stage, oh_law law, const oh_loop *loop, oh_interrupt interrupt,
                 size_t count, size_t first_row, const double *starts, oh_loop_summary *summaries,
                 double *worst, double *paths);

#endif
