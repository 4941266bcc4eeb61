# cython: language_level=3, binding=False, auto_pickle=False, emit_code_comments=False
"""The Python face of optihold.h.

It is the same for every plant, and it avoids memoryviews and NumPy's headers, which would triple
the build time. Arrays are C-contiguous float64 buffers; their lengths are checked here.
"""

cimport cython
from cpython.buffer cimport (
    PyBUF_C_CONTIGUOUS, PyBUF_FORMAT, PyBUF_WRITABLE, PyBuffer_Release, PyObject_GetBuffer,
)
from cpython.exc cimport PyErr_Occurred
from cpython.pycapsule cimport PyCapsule_GetPointer, PyCapsule_New
from libc.stdlib cimport free, malloc
from libc.string cimport strcmp

cdef extern from "optihold.h" nogil:
    enum: OH_OUTPUTS, OH_SUMMARY, OH_STATUS, OH_PERIODS, OH_INTERRUPTED
    ctypedef struct oh_dimensions:
        int states, inputs, parameters, lanes, has_running_cost, smooth, tape_bytes
    ctypedef struct oh_setup:
        double h
        int steps, cost_kind, intersample
        const double *parameters
        const double *centre
        const double *weights
    ctypedef struct oh_regulator:
        const double *S
        const double *K
        const double *closed_loop
        const double *metric
        const double *lower
        const double *upper
        const double *probe_maps
        double unsaturated_level
        int probes
    ctypedef struct oh_options:
        double tolerance, effort
        int max_iterations, max_horizon, max_steps
        unsigned long long seed
        int (*interrupted)(void *) noexcept nogil
        void *interrupt_context
    ctypedef struct oh_period
    ctypedef struct oh_solver
    oh_dimensions oh_sizes()
    oh_period *oh_period_new(const oh_setup *, int)
    void oh_period_free(oh_period *)
    int oh_evaluate(oh_period *, size_t, const double *, const double *, const double *, double **)
    void oh_euler_jacobian(oh_period *, const double *, const double *, double *)
    int oh_hamiltonian_at(void *, const double *, const double *, double *, double *, double *,
                          double *, double *)
    oh_solver *oh_solver_new(const oh_setup *, const oh_regulator *)
    void oh_solver_free(oh_solver *)
    void oh_solve(oh_solver *, const oh_options *, const double *, const double *, int, double *,
                  double *)
    void oh_trajectory(oh_solver *, double *)
    double oh_tail_error(oh_solver *, const double *)
    double oh_integration_error(oh_solver *, int, const double *, const double *)

cdef extern from "hamiltonian.h":
    ctypedef struct oh_hamiltonian:
        int n, m
        void *context
        int (*evaluate)(void *, const double *, const double *, double *, double *, double *,
                        double *, double *) noexcept nogil

cdef oh_dimensions sizes = oh_sizes()
cdef Py_ssize_t n = sizes.states, m = sizes.inputs, nz = n + m
STATES, INPUTS, PARAMETERS = n, m, sizes.parameters
LANES, HAS_RUNNING_COST, TAPE_BYTES = sizes.lanes, sizes.has_running_cost, sizes.tape_bytes
SMOOTH = sizes.smooth


cdef double *address(array, Py_ssize_t count, int flags=0) except? NULL:
    """Where an array of `count` doubles lies, or NULL for None. The caller keeps it alive."""
    if array is None:
        return NULL
    cdef Py_buffer view
    PyObject_GetBuffer(array, &view, PyBUF_C_CONTIGUOUS | PyBUF_FORMAT | flags)
    cdef double *start = <double *> view.buf
    cdef bint fits = view.len == 8 * count and strcmp(view.format, b"d") == 0
    PyBuffer_Release(&view)
    if not fits:
        raise ValueError("An array has the wrong length, or is not float64.")
    return start


cdef void free_hamiltonian(capsule) noexcept:
    it = <oh_hamiltonian *> PyCapsule_GetPointer(capsule, "optihold.hamiltonian")
    oh_period_free(<oh_period *> it.context)
    free(it)


@cython.final
@cython.no_gc
cdef class Setup:
    """An oh_setup. Any number of threads may share it."""

    cdef oh_setup c
    cdef object arrays
    cdef oh_period *idle  # A workspace with derivatives, kept for the next call.

    def __cinit__(self, double h, int steps, parameters, int cost_kind, bint intersample, centre,
                  weights):
        self.arrays = (parameters, centre, weights)
        self.c.h, self.c.steps = h, steps
        self.c.cost_kind, self.c.intersample = cost_kind, intersample
        self.c.parameters = address(parameters, sizes.parameters)
        self.c.centre = address(centre, nz)
        self.c.weights = address(weights, nz * nz)

    def __dealloc__(self):
        oh_period_free(self.idle)

    cdef oh_period *take(self, bint with_derivatives) except NULL:
        cdef oh_period *period = self.idle
        self.idle = NULL
        if period == NULL:
            period = oh_period_new(&self.c, with_derivatives)
        if period == NULL:
            raise MemoryError
        return period

    cdef void give_back(self, oh_period *period, bint with_derivatives) noexcept:
        if self.idle == NULL and with_derivatives:
            self.idle = period
        else:
            oh_period_free(period)

    def evaluate(self, Py_ssize_t count, x, u, p, list outputs):
        """oh_evaluate, with an array or None for each kind of output."""
        cdef Py_ssize_t[9] widths = [n, 2, (self.c.steps + 1) * n, n * n, n * m, nz, nz * nz,
                                     nz * nz, n * nz * nz]
        cdef double *out[OH_OUTPUTS]
        cdef bint with_derivatives = False, finite
        cdef int kind
        for kind in range(OH_OUTPUTS):
            out[kind] = address(outputs[kind], count * widths[kind], PyBUF_WRITABLE)
            with_derivatives |= kind > 2 and out[kind] != NULL
        cdef double *states = address(x, count * n)
        cdef double *inputs = address(u, count * m)
        cdef double *costates = address(p, count * n)
        with_derivatives |= self.idle != NULL
        cdef oh_period *period = self.take(with_derivatives)
        with nogil:
            finite = oh_evaluate(period, count, states, inputs, costates, out)
        self.give_back(period, with_derivatives)
        return finite

    def euler_jacobian(self, x, u, jacobian):
        cdef double *state = address(x, n)
        cdef double *held = address(u, m)
        cdef double *out = address(jacobian, n * nz, PyBUF_WRITABLE)
        cdef oh_period *period = self.take(True)
        oh_euler_jacobian(period, state, held, out)
        self.give_back(period, True)

    def capsule(self):
        """A new oh_hamiltonian; see hamiltonian.h."""
        cdef oh_period *period = self.take(True)
        cdef oh_hamiltonian *it = <oh_hamiltonian *> malloc(sizeof(oh_hamiltonian))
        if it == NULL:
            oh_period_free(period)
            raise MemoryError
        it.n, it.m, it.context, it.evaluate = n, m, period, oh_hamiltonian_at
        return PyCapsule_New(it, "optihold.hamiltonian", free_hamiltonian)


cdef int interrupted(void *cancelled) noexcept with gil:
    """Whether Ctrl-C was pressed, or the list `cancelled` has an item. An error stays set."""
    return check_signals() != 0 or len(<list> cancelled) > 0


cdef extern from "Python.h":
    int check_signals "PyErr_CheckSignals" ()


cdef int raise_pending() except -1:
    return -1 if PyErr_Occurred() else 0


@cython.final
@cython.no_gc
cdef class Solver:
    """An oh_solver. It belongs to one thread at a time."""

    cdef oh_solver *c
    cdef object arrays
    cdef Py_ssize_t periods  # Of the last solve, if it converged.

    def __cinit__(self, Setup setup not None, S, K, closed_loop, metric, lower, upper,
                  double unsaturated_level, probe_maps):
        cdef oh_regulator it
        self.arrays = (setup, S, K, closed_loop, metric, lower, upper, probe_maps)
        it.S, it.K = address(S, n * n), address(K, m * n)
        it.closed_loop, it.metric = address(closed_loop, n * n), address(metric, nz)
        it.lower, it.upper = address(lower, m), address(upper, m)
        it.unsaturated_level, it.probes = unsaturated_level, len(probe_maps)
        it.probe_maps = address(probe_maps, it.probes * n * n)
        self.c = oh_solver_new(&setup.c, &it)
        if self.c == NULL:
            raise MemoryError

    def __dealloc__(self):
        oh_solver_free(self.c)

    def solve(self, starts, guess, summaries, first_inputs, double tolerance, int max_iterations,
              int max_horizon, int max_steps, double effort, unsigned long long seed,
              list cancelled not None):
        """oh_solve for each row of `starts`, until Ctrl-C or until `cancelled` has an item."""
        cdef oh_options options
        options.tolerance, options.effort, options.seed = tolerance, effort, seed
        options.max_iterations, options.max_horizon = max_iterations, max_horizon
        options.max_steps = max_steps
        options.interrupted, options.interrupt_context = interrupted, <void *> cancelled
        cdef Py_ssize_t k, count = len(starts), nodes = 1 if guess is None else len(guess)
        cdef double *x0 = address(starts, count * n)
        cdef double *z = address(guess, nodes * nz)
        cdef double *summary = address(summaries, count * OH_SUMMARY, PyBUF_WRITABLE)
        cdef double *u0 = address(first_inputs, count * m, PyBUF_WRITABLE)
        with nogil:
            for k in range(count):
                oh_solve(self.c, &options, x0 + k * n, z, nodes - 1, summary, u0 + k * m)
                self.periods = <int> summary[<int> OH_PERIODS] * (summary[<int> OH_STATUS] == 0)
                if <int> summary[<int> OH_STATUS] == OH_INTERRUPTED:
                    break
                summary += <int> OH_SUMMARY
        raise_pending()

    def trajectory(self, out):
        cdef Py_ssize_t N = self.periods, count = (N + 1) * (2 * n + 1) + 2 * N * m * (n + 1) + 2
        cdef double *start = address(out, count if N else -1, PyBUF_WRITABLE)
        oh_trajectory(self.c, start)

    def tail_error(self, x):
        return oh_tail_error(self.c, address(x, n))

    def integration_error(self, z, p):
        cdef Py_ssize_t nodes = len(z)
        self.periods = 0
        cdef double *costates = address(p, nodes * n)
        return oh_integration_error(self.c, nodes - 1, address(z, nodes * nz), costates)
