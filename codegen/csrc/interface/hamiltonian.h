/* How another compiled module evaluates one period of a plant whose sizes it learns at run time.
 *
 * A PyCapsule named "optihold.hamiltonian" points to an oh_hamiltonian. It owns scratch memory,
 * so each thread takes a capsule of its own. No call needs the GIL.
 */
#ifndef OPTIHOLD_HAMILTONIAN_H
#define OPTIHOLD_HAMILTONIAN_H

typedef struct {
    int n, m;
    void *context;
    /* At z = (x, u) and the next costate p, fill the row-major arrays
     *   next      (n)         phi_h(x, u)
     *   cost      (2)         the period's cost, and its state part
     *   jacobian  (n, n+m)    d phi_h / dz
     *   gradient  (n+m)       d cost / dz
     *   hessian   (n+m, n+m)  the second derivative of p . phi_h + cost
     * and return whether all of it is finite. */
    int (*evaluate)(void *context, const double *z, const double *p, double *next, double *cost,
                    double *jacobian, double *gradient, double *hessian);
} oh_hamiltonian;

#endif
