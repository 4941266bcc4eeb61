"""Fatrop through CasADi, with the solver's glue and the plant compiled into one library."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from benchmarks.c_library import compile_library
from optihold import Problem
from optihold.base.arrays import Array
from tests.support import casadi_oracle as oracle

_CASADI = Path(ca.__file__).parent
_LINK = (f"-I{_CASADI / 'include'}", f"-L{_CASADI}", f"-Wl,-rpath,{_CASADI}")
_LIBRARIES = ("-lfatrop", "-lblasfeo")


class Setup(NamedTuple):
    """How the derivatives are made, and the compiler's flag; without one, CasADi interprets.

    "staged" loops over one period's sparse Jacobian and Hessian, made with CSE. It solves faster
    than leaving the derivatives of that loop to CasADi, or expanding the whole horizon.
    "rolled" keeps the RK4 steps a loop too, which leaves less to compile.
    """

    derivatives: str
    optimisation: str | None

    def __str__(self) -> str:
        return f"{self.derivatives}, {self.optimisation or 'not compiled'}"


FAST_SETUPS = (Setup("staged", "-O2"), Setup("staged", "-O1"))
QUICK_SETUPS = (Setup("rolled", "-O1"), Setup("staged", None))


def solver_options(equalities: list[bool], functions: dict[str, Any]) -> dict[str, Any]:
    """For nlpsol, with `functions` in place of those that CasADi would derive."""
    return {
        "structure_detection": "auto",
        "equality": equalities,
        "cache": functions,
        "calc_lam_p": False,
        "print_time": False,
        "fatrop": {"print_level": 0, "tol": 1e-8},
    }


def compiled(function: Any, *flags: str, reuse: bool = True) -> Any:
    """A solver, loaded from its own generated C."""
    generator = ca.CodeGenerator("peer")
    generator.add(function)
    flags = (*flags, *_LINK, *_LIBRARIES)
    library = compile_library({"peer.c": generator.dump()}, flags, reuse=reuse)
    return ca.external(function.name(), str(library))


class Buffered:
    """A buffer skips CasADi's conversion of arguments. Generated code allows only one."""

    def __init__(self, function: Any, bounds: Mapping[str, Any]) -> None:
        self.inputs = {name: np.zeros(function.nnz_in(name)) for name in function.name_in()}
        self.outputs = {name: np.zeros(function.nnz_out(name)) for name in function.name_out()}
        for name, bound in bounds.items():
            self.inputs[name][:] = bound
        self._buffer, self.evaluate = function.buffer()
        for i, array in enumerate(self.inputs.values()):
            self._buffer.set_arg(i, array.data)
        for i, array in enumerate(self.outputs.values()):
            self._buffer.set_res(i, array.data)


class Fatrop:
    """A solver for one horizon, with structure detection and a tolerance of 1e-8."""

    def __init__(self, problem: Problem, horizon: int, setup: Setup, *, reuse: bool = True) -> None:
        model, staged = oracle.Model(problem), setup.derivatives == "staged"
        if not staged:
            model.period = _rolled_period(problem)
        self._transcription = transcription = oracle.Transcription(model, horizon)
        equalities = [True] * transcription.nlp["g"].numel()
        options = solver_options(equalities, _staged_functions(transcription) if staged else {})
        function = ca.nlpsol("solve", "fatrop", transcription.nlp, options)
        if setup.optimisation:
            function = compiled(function, setup.optimisation, reuse=reuse)
        self._function = Buffered(function, transcription.bounds())

    def solver(self, start: Array) -> Callable[[], tuple[Array, Array]]:
        """A call that gives the first input and the cost. Its guess is made beforehand."""
        problem, model = self._transcription, self._transcription.model
        guess = problem.pack(*model.linear_guess(start, problem.horizon))
        inputs, outputs = self._function.inputs, self._function.outputs
        answer = outputs["x"][model.n : model.n + model.m], outputs["f"]

        def solve() -> tuple[Array, Array]:
            inputs["x0"][:], inputs["p"][:] = guess, start
            self._function.evaluate()
            return answer

        return solve


def _rolled_period(problem: Problem) -> Any:
    """The period's function for the sample-instant objective, as a loop over one RK4 step."""
    x, u, grid = oracle.rk4(problem.plant, problem.h / problem.steps, 1)
    step = ca.Function("step", [x, u], [grid[1]], {"cse": True})
    cost = ca.Function("cost", [x, u], [problem.h * oracle.running_cost(problem, x, u)])
    x, u = ca.MX.sym("x", x.numel()), ca.MX.sym("u", u.numel())
    return ca.Function("period", [x, u], [step.fold(problem.steps)(x, u), cost(x, u)])


def _staged_functions(transcription: Any) -> dict[str, Any]:
    """What Fatrop asks of the problem, as loops over functions of one period."""
    model, N = transcription.model, transcription.horizon
    n, m = model.n, model.m
    w, start = transcription.nlp["x"], transcription.nlp["p"]
    weight, multipliers = ca.MX.sym("weight"), ca.MX.sym("multipliers", n * (N + 1))
    nodes, last = w[:-n].reshape((n + m, N)), w[-n:]
    # The start's rows come second among the constraints.
    rows = [*range(n, 2 * n), *range(n), *range(2 * n, n * (N + 1))]
    states = ca.DM.eye(w.numel())[[k * (n + m) + i for k in range(N + 1) for i in range(n)], :]

    z, p, scale = ca.SX.sym("z", n + m), ca.SX.sym("p", n), ca.SX.sym("scale")
    end, cost = model.period(z[:n], z[n:])
    hessian, slope = ca.hessian(scale * cost - ca.dot(p, end), z)

    def loop(outputs: list[Any], *more: Any) -> list[Any]:
        stage = ca.Function("stage", [z, p, scale][: 1 + len(more)], outputs, {"cse": True})
        return list(stage.map(N).call([nodes, *more]))

    def gaps(ends: Any) -> Any:
        return (ca.vertcat(ca.vec(nodes[:n, :]), last) - ca.vertcat(start, ca.vec(ends)))[rows]

    ends, jacobians = loop([end, -ca.jacobian(end, z)])
    blocks = ca.diagcat(ca.DM(n, 0), *numbered(jacobians, N), ca.DM(0, n))
    layout = (blocks + (jacobians.nnz() + 1) * states)[rows, :]
    jacobian = gather(layout, ca.vertcat(jacobians.nz[:].reshape((-1, 1)), 1))

    costates = multipliers[rows].reshape((n, N + 1))
    slopes, hessians = loop([ca.densify(slope), hessian], costates[:, 1:], weight)
    tail_slope = 2 * ca.mtimes(model.S, last - model.x_eq)
    gradient = ca.vertcat(
        ca.vec(slopes + ca.vertcat(costates[:, :-1], ca.DM(m, N))),
        weight * tail_slope + costates[:, -1],
    )
    pattern = ca.diagcat(*[hessian.sparsity()] * N, ca.Sparsity.dense(n, n))
    entries = ca.vertcat(hessians.nz[:].reshape((-1, 1)), weight * ca.vec(ca.DM(2 * model.S)))

    total, residuals = ca.sum2(loop([cost])[0]) + model.tail(last), gaps(loop([end])[0])
    plain, weighted = [w, start], [w, start, weight, multipliers]
    signatures = {
        "nlp_f": (plain, [total]),
        "nlp_g": (plain, [residuals]),
        "nlp_grad_f": (plain, [ca.vertcat(ca.vec(loop([ca.gradient(cost, z)])[0]), tail_slope)]),
        "nlp_jac_g": (plain, [gaps(ends), jacobian]),
        "nlp_hess_l": (weighted, [gradient, ca.MX(pattern, entries)]),
        # Called once, at the end. Its gradients serve only multipliers that are not asked for.
        "nlp_grad": (weighted, [total, residuals, ca.MX.zeros(w.numel()), ca.MX.zeros(n)]),
    }
    return {name: ca.Function(name, *signature) for name, signature in signatures.items()}


def numbered(matrix: Any, count: int) -> list[Any]:
    """The matrix's `count` column blocks, with each nonzero replaced by its place, from 1."""
    places = ca.DM(matrix.sparsity(), np.arange(1.0, matrix.nnz() + 1))
    return list(ca.horzsplit(places, matrix.size2() // count))


def gather(layout: Any, values: Any) -> Any:
    return ca.MX(layout.sparsity(), values[[int(place) - 1 for place in layout.nonzeros()]])
