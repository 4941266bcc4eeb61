/* The per-period work of Algorithms 1 and 2 of Oishi and Sakamoto (arXiv:2112.14507).
 *
 * Everything is in scaled deviations: the plant's own (x, u) is origin + scale * z, and its costate
 * is p / scale. Matrices are row-major. No call needs the GIL.
 */
#ifndef OPTIHOLD_SHOOTING_H
#define OPTIHOLD_SHOOTING_H

#include <stddef.h>

#include "hamiltonian.h"

/* SciPy's LAPACK. */
typedef struct {
    void (*getrf)(int *, int *, double *, int *, int *, int *);
    void (*getrs)(char *, int *, int *, double *, int *, int *, double *, int *, int *);
    void (*posv)(char *, int *, int *, double *, int *, double *, int *, int *);
    void (*geqr2)(int *, int *, double *, int *, double *, double *, int *);
    void (*org2r)(int *, int *, int *, double *, int *, double *, double *, int *);
} oh_lapack;

typedef struct {
    const oh_hamiltonian *plant;
    oh_lapack lapack;
    const double *origin, *scale; /* (n+m) */
    const double *terminal;       /* (n, n): 2 S */
    double *scratch;              /* oh_shooting_scratch(n, m) numbers */
    int *pivots;                  /* (n+m) */
} oh_shooting;

/* A trajectory of the Hamiltonian system over N periods, with its linearisation. */
typedef struct {
    int periods;
    double *z;           /* (N+1, n+m): the last row holds x[N] and a guess at the last input */
    double *p;           /* (N+1, n) */
    double *cost;        /* (N, 2): each period's cost, and its state part */
    double *jacobian;    /* (N, n, n+m) */
    double *hessian;     /* (N, n+m, n+m) */
    double *transitions; /* (N, 2n, 2n): H_k */
} oh_backward_path;

size_t oh_shooting_scratch(int n, int m);

/* Algorithm 1, from the last rows of z and p. The last `guessed` periods start Newton's method
 * from what z holds, the others from the period after them. Returns how many periods it solved. */
int oh_step_backward(const oh_shooting *s, const oh_backward_path *path, int guessed);

/* Steps 2 to 4 of Algorithm 2: turn a wanted change of x[0] into the change of x[N], in place.
 * `triangles` has room for (N+1, n, n). Returns whether the result is finite. */
int oh_correct_end(const oh_shooting *s, const oh_backward_path *path, double *triangles,
                   double *change);

/* Fill du/dx, (N, m, n), by a Riccati sweep. Returns whether the trajectory is a strict minimum. */
int oh_feedback_gains(const oh_shooting *s, const oh_backward_path *path, double *gains);

#endif
