"""The Python binding of shooting.c. backward.py owns the arrays and gives them meaning."""

from cpython.buffer cimport PyBUF_C_CONTIGUOUS, PyBuffer_Release, PyObject_GetBuffer
from cpython.pycapsule cimport PyCapsule_GetName, PyCapsule_GetPointer

import numpy as np
from scipy.linalg import cython_lapack


cdef extern from "shooting.h" nogil:
    ctypedef struct oh_hamiltonian:
        int n, m

    ctypedef struct oh_lapack:
        void *getrf
        void *getrs
        void *posv
        void *geqr2
        void *org2r

    ctypedef struct oh_shooting:
        const oh_hamiltonian *plant
        oh_lapack lapack
        const double *origin
        const double *scale
        const double *terminal
        double *scratch
        int *pivots

    ctypedef struct oh_backward_path:
        int periods
        double *z
        double *p
        double *cost
        double *jacobian
        double *hessian
        double *transitions

    size_t oh_shooting_scratch(int n, int m)
    int oh_step_backward(const oh_shooting *, const oh_backward_path *, int guessed)
    int oh_correct_end(const oh_shooting *, const oh_backward_path *, double *, double *)
    int oh_feedback_gains(const oh_shooting *, const oh_backward_path *, double *)


cdef void *routine(name) except NULL:
    """A LAPACK routine from SciPy's table. A cimport would take Cython longer than all the rest."""
    capsule = cython_lapack.__pyx_capi__[name]
    return PyCapsule_GetPointer(capsule, PyCapsule_GetName(capsule))


cdef double *numbers(array, Py_ssize_t count) except NULL:
    """The data of a float64 array, which the caller keeps alive. Memoryviews compile slowly."""
    cdef Py_buffer view
    PyObject_GetBuffer(array, &view, PyBUF_C_CONTIGUOUS)
    cdef double *data = <double *>view.buf
    cdef bint fits = view.len == count * <Py_ssize_t>sizeof(double)
    PyBuffer_Release(&view)
    if not fits:
        raise ValueError(f"Expected an array of {count} float64 numbers.")
    return data


cdef class Sweeps:
    """The sweeps over a trajectory of one problem, for one thread."""

    cdef oh_shooting setup
    cdef Py_ssize_t n, m
    cdef object keep_alive

    def __init__(self, capsule, origin, scale, terminal):
        cdef oh_shooting *s = &self.setup
        s.plant = <oh_hamiltonian *>PyCapsule_GetPointer(capsule, "optihold.hamiltonian")
        self.n, self.m = s.plant.n, s.plant.m
        scratch = np.empty(oh_shooting_scratch(s.plant.n, s.plant.m))
        pivots = np.empty(self.n + self.m)
        self.keep_alive = capsule, origin, scale, terminal, scratch, pivots
        s.origin = numbers(origin, self.n + self.m)
        s.scale = numbers(scale, self.n + self.m)
        s.terminal = numbers(terminal, self.n * self.n)
        s.scratch = numbers(scratch, len(scratch))
        s.pivots = <int *>numbers(pivots, len(pivots))
        s.lapack.getrf = routine("dgetrf")
        s.lapack.getrs = routine("dgetrs")
        s.lapack.posv = routine("dposv")
        s.lapack.geqr2 = routine("dgeqr2")
        s.lapack.org2r = routine("dorg2r")

    cdef oh_backward_path view(self, path) except *:
        cdef Py_ssize_t n = self.n, w = n + self.m, periods = path.periods
        cdef oh_backward_path view
        view.periods = <int>periods
        view.z = numbers(path.z, (periods + 1) * w)
        view.p = numbers(path.p, (periods + 1) * n)
        view.cost = numbers(path.cost, periods * 2)
        view.jacobian = numbers(path.jacobian, periods * n * w)
        view.hessian = numbers(path.hessian, periods * w * w)
        view.transitions = numbers(path.transitions, periods * 4 * n * n)
        return view

    def step_backward(self, path, int guessed):
        """Fill `path` from its end, and return how many periods were solved."""
        cdef oh_backward_path view = self.view(path)
        cdef int solved
        with nogil:
            solved = oh_step_backward(&self.setup, &view, guessed)
        return solved

    def correct_end(self, path, miss):
        """The change of x[N] that changes x[0] by `miss` to first order, or None."""
        cdef oh_backward_path view = self.view(path)
        change, room = miss.copy(), np.empty((view.periods + 1) * self.n * self.n)
        cdef double *triangles = numbers(room, len(room))
        cdef double *result = numbers(change, self.n)
        cdef bint finite
        with nogil:
            finite = oh_correct_end(&self.setup, &view, triangles, result)
        return change if finite else None

    def feedback_gains(self, path):
        """du/dx at each node, or None if `path` is no minimum."""
        cdef oh_backward_path view = self.view(path)
        gains = np.empty((view.periods, self.m, self.n))
        cdef double *result = numbers(gains, gains.size)
        cdef bint minimum
        with nogil:
            minimum = oh_feedback_gains(&self.setup, &view, result)
        return gains if minimum else None
