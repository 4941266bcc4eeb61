"""Radau collocation in CasADi, as generated C for the whole period and its derivatives.

The equations are written as one sparse SX function under `casadi.rootfinder`. That is several times
faster than the C of `casadi.integrator`'s own collocation.
"""

from typing import Any

import casadi as ca
import numpy as np

import optihold as oh
from benchmarks.c_library import load_library, source
from benchmarks.timing import Disagreement
from optihold.base.arrays import Array
from tests.support import casadi_oracle as oracle

_STAGES = 3


class _Equations:
    """M(x) dx/dt = f(x, z, u) and 0 = g(x, z, u). Leaving M on the left keeps them sparse."""

    def __init__(self, plant: oh.Plant) -> None:
        self.states, self.inputs = plant.states + plant.algebraic_states, plant.inputs
        self.parameters = plant.parameters
        self.x, self.u = oracle.symbols(plant)
        self.z = ca.SX.sym("z", len(plant.algebraic_states))
        self.f, self.g = self._convert(plant.dynamics), self._convert(plant.algebraic_equations)
        self.mass = ca.SX.eye(plant.n)
        if plant.mass_matrix is not None:
            self.mass = ca.sparsify(self._convert(plant.mass_matrix).reshape((plant.n, -1)).T)

    def _convert(self, expressions: Any) -> Any:
        return ca.SX(oracle.expression(self, expressions, ca.vertcat(self.x, self.z), self.u))


def _stage_equations(plant: oh.Plant, dt: float) -> tuple[Any, Any, Any]:
    """The stages' states and algebraic states, the step's (x, u), and the residual."""
    it, n = _Equations(plant), plant.n
    slopes = ca.collocation_coeff(ca.collocation_points(_STAGES, "radau"))[0]
    rate = ca.SX.sym("rate", n)
    balance = ca.vertcat(it.mass @ rate - dt * it.f, it.g)
    at_stage = ca.Function("at_stage", [rate, it.x, it.z, it.u], [balance])
    stages = ca.SX.sym("stages", _STAGES, n + it.z.numel())  # By state, which keeps a band narrow.
    rates = ca.horzcat(it.x, stages[:, :n].T) @ slopes
    rows = [at_stage(rates[:, s], stages[s, :n].T, stages[s, n:].T, it.u).T for s in range(_STAGES)]
    return ca.vec(stages), ca.vertcat(it.x, it.u), ca.cse(ca.vec(ca.vertcat(*rows)))


def period(plant: oh.Plant, h: float, steps: int, tolerance: float, with_hessian: bool) -> Any:
    """(x and u, the algebraic states' guess, p) -> the end, its Jacobian and half a Hessian."""
    stages, given, residual = _stage_equations(plant, h / steps)
    equations = ca.Function("equations", [stages, given], [residual])
    options = {"abstol": 1e-14, "abstolStep": tolerance, "max_iter": 100}
    solve, n = ca.rootfinder("stages", "fast_newton", equations, options), plant.n
    w, p = ca.MX.sym("w", n + plant.m), ca.MX.sym("p", n)
    guess = ca.MX.sym("guess", len(plant.algebraic_states))
    end = ca.vertcat(w[:n], guess)
    for _ in range(steps):
        root = solve(ca.vec(ca.repmat(end.T, _STAGES)), ca.vertcat(end[:n], w[n:]))
        end = root[_STAGES - 1 :: _STAGES]
    x = end[:n]
    outputs = [x, ca.jacobian(x, w, {"allow_reverse": False})]
    if with_hessian:  # One forward sweep over the adjoint gives the Jacobian too.
        both = ca.vertcat(x, ca.gradient(ca.dot(p, x), w))
        slopes = ca.jacobian(both, w, {"allow_reverse": False})
        outputs = [x, slopes[:n, :], ca.triu(slopes[n:, :])]
    return ca.Function("kernel", [w, guess, p], outputs, {"cse": True})


class CompiledPeriod:
    """A function of `period`, compiled and called from a C loop over the rows of its inputs."""

    def __init__(self, kernel: Any, inputs: list[Array], optimisation: str) -> None:
        generator = ca.CodeGenerator("kernel")
        generator.add(kernel)
        files = {"kernel.inc": generator.dump()} | source("casadi_graph_loop.c")
        self._function = load_library(files, [optimisation]).evaluate_points
        self._count = len(inputs[0])
        self._patterns = [kernel.sparsity_out(i) for i in range(kernel.n_out())]
        self._nonzeros = [np.zeros((self._count, pattern.nnz())) for pattern in self._patterns]
        self._arrays = [*map(np.ascontiguousarray, inputs), *self._nonzeros]
        self._widths = np.array([array.shape[1] for array in self._arrays], dtype=np.intc)
        self._addresses = np.array([array.ctypes.data for array in self._arrays], dtype=np.uintp)

    def __call__(self) -> None:
        if not self._function(self._count, self._widths.ctypes, self._addresses.ctypes):
            raise Disagreement("CasADi's Newton iteration fails.")

    @property
    def outputs(self) -> list[Array]:
        """The last call's results, dense."""
        dense = [np.zeros((self._count, *pattern.shape)) for pattern in self._patterns]
        for matrix, pattern, values in zip(dense, self._patterns, self._nonzeros, strict=True):
            matrix[:, *pattern.get_triplet()] = values
        return dense
