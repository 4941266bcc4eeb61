"""Compiled Fatrop for a problem with limits, rates or a delay, posed as suits it best.

The whole periods of a delay are predicted beforehand, so that only one earlier input is a state.
A limit on states at a sample is put on the node itself, and a band is one row with two sides.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import casadi as ca
import numpy as np

from benchmarks.c_library import compile_library
from benchmarks.fatrop import Buffered, compiled, gather, numbered, solver_options
from optihold import Problem
from optihold.base.arrays import Array
from tests.support.constrained_oracle import Model, Row

# With less, Fatrop can take a stiff barrier for an indefinite Hessian and stall beside the optimum.
# Scaling the cost up tightens it again.
TOLERANCE = 1e-5
# Bounds the wait for a start on which it fails.
_MOST_ITERATIONS = 300


class Stage:
    """One period's functions, compiled once for all horizons.

    Fatrop does no scaling of its own. Given the states' `spread`, its unknowns are deviations in
    units of that and of the input bounds, and each row is scaled to about 1.
    """

    def __init__(self, problem: Problem, optimisation: str, spread: Array | None) -> None:
        self.delayed, self.optimisation, self.spread = Model(problem), optimisation, spread
        self.model = model = Model(problem.replace(delay=self.delayed.lag))
        z, size = model.z, model.size
        self.origin, self.unit = np.zeros(z.numel()), np.ones(z.numel())
        if spread is not None:
            of_inputs = np.nan_to_num((model.upper - model.lower) / 2, posinf=1)
            self.origin[: size + model.m] = np.r_[model.centre, model.u_eq]
            self.unit[: size + model.m] = np.r_[spread, np.tile(of_inputs, model.memory + 1)]
        at_nodes = [row for row in model.rows if row.at_start is not None]
        self.state_bounds = [row for row in at_nodes if row.at_start.is_symbolic()]
        self.at_nodes = [
            self._scaled(row, row.at_start) for row in at_nodes if not row.at_start.is_symbolic()
        ]
        self.within = [self._scaled(row, row.value) for row in model.rows if row.at_start is None]
        of_node = ca.vertcat(ca.SX(0, 1), *[row.value for row in self.at_nodes])
        end = self._in_units((model.end - self.origin[:size]) / self.unit[:size])
        rows = ca.vertcat(-end, *[row.value for row in self.within], of_node)
        self.plain = ca.Function("plain", [z], [self._in_units(model.cost), rows], {"cse": True})
        tail = self._in_units(model.tail(z[:size]))
        self.plain_end = ca.Function("plain_end", [z[:size]], [tail, of_node])
        functions = _expanded("stage", self.plain) | _expanded("end", self.plain_end)
        generator = ca.CodeGenerator("stage")
        for function in functions.values():
            generator.add(function)
        self.library = str(compile_library({"stage.c": generator.dump()}, [optimisation]))
        self.functions = {name: ca.external(name, self.library) for name in functions}

    def _in_units(self, value: Any) -> Any:
        return ca.substitute(value, self.model.z, self.origin + self.unit * self.model.z)

    def _scaled(self, row: Row, value: Any) -> Row:
        z, value, size = self.model.z, self._in_units(value), 1.0
        if self.spread is not None:
            slope = ca.Function("slope", [z], [ca.gradient(value, z)])(0)
            size = float(ca.norm_inf(slope)) or 1.0
        return Row(value / size, row.lower / size, row.upper / size, row.names)

    def to_units(self, w: Array) -> Array:
        """Unknowns from the first node on, in Fatrop's units."""
        return (w - np.resize(self.origin, len(w))) / np.resize(self.unit, len(w))

    def predict(self, x0: Array) -> tuple[Array, float]:
        """The start at which the next input arrives, and the cost until then."""
        model, cost = self.delayed, 0.0
        state = model.start(x0)
        for _ in range(model.whole):
            end, spent, _ = model.period(np.r_[state, model.u_eq, np.zeros(model.slacks)])
            state, cost = end.full().ravel(), cost + float(spent)
        return self.model.start(state[: model.n]), cost


def _expanded(prefix: str, plain: Any) -> dict[str, Any]:
    """What Fatrop needs of a function z -> (cost, rows), each with no more than it asks for."""
    z = ca.SX.sym("z", plain.numel_in(0))
    cost, rows = plain(z)
    weight, multipliers = ca.SX.sym("weight"), ca.SX.sym("multipliers", rows.numel())
    hessian, slope = ca.hessian(weight * cost + ca.dot(multipliers, rows), z)
    signatures = {
        "cost": ([z], [cost]),
        "rows": ([z], [rows]),
        "gradient": ([z], [ca.densify(ca.gradient(cost, z))]),
        "jacobian": ([z], [rows, ca.jacobian(rows, z)]),
        "hessian": ([z, multipliers, weight], [ca.densify(slope), hessian]),
    }
    named = {f"{prefix}_{name}": signature for name, signature in signatures.items()}
    return {name: ca.Function(name, *it, {"cse": True}) for name, it in named.items()}


class _Transcription:
    """Multiple shooting in Fatrop's order. The parameter is a factor on the cost."""

    def __init__(self, stage: Stage, horizon: int) -> None:
        self._stage, self._N = stage, horizon
        size, width, height = stage.model.size, stage.model.z.numel(), stage.plain.numel_out(1)
        self._w = w = ca.MX.sym("w", width * horizon + size)
        self._nodes, self._last = w[:-size].reshape((width, horizon)), w[-size:]
        self._factor = ca.MX.sym("factor")
        # Each period's gap is its first rows plus the next node's state.
        k, i = np.divmod(np.arange(horizon * size), size)
        self._shape = height * horizon + len(stage.at_nodes), w.numel()
        places = (k * height + i).tolist(), ((k + 1) * width + i).tolist()
        self._next = ca.DM(ca.Sparsity.triplet(*self._shape, *places), 1)
        costs, rows = stage.plain.map(horizon)(self._nodes)
        tail, last_rows = stage.plain_end(self._last)
        total = self._factor * (ca.sum2(costs) + tail)
        self.nlp = {"x": w, "p": self._factor, "f": total, "g": self._rows(rows, last_rows)}

    def _rows(self, rows: Any, last_rows: Any) -> Any:
        size = self._stage.model.size
        following = ca.horzcat(self._nodes[:size, 1:], self._last)
        return ca.vertcat(ca.vec(ca.vertcat(rows[:size, :] + following, rows[size:, :])), last_rows)

    def _call(self, name: str, of_stages: Any = (), of_end: Any = ()) -> list[tuple[Any, Any]]:
        """Each output of a compiled function, for the stages and for the last node."""
        stage, end = (self._stage.functions[f"{part}_{name}"] for part in ("stage", "end"))
        outputs = stage.map(self._N).call([self._nodes, *of_stages])
        return list(zip(outputs, end.call([self._last, *of_end]), strict=True))

    def functions(self) -> dict[str, Any]:
        """What Fatrop asks of the problem, as loops over the compiled functions."""
        w, factor, N = self._w, self._factor, self._N
        size, height = self._stage.model.size, self._stage.plain.numel_out(1)
        weight, multipliers = ca.MX.sym("weight"), ca.MX.sym("multipliers", self._shape[0])
        ((costs, tail),) = self._call("cost")
        total, residuals = factor * (ca.sum2(costs) + tail), self._rows(*self._call("rows")[0])
        ((slopes, last_slope),) = self._call("gradient")
        gradient = factor * ca.vertcat(ca.vec(slopes), last_slope)

        rows, (blocks, last_block) = self._call("jacobian")
        entries = ca.vertcat(_entries(blocks), _entries(last_block), 1)
        last_places = ca.DM(last_block.sparsity(), blocks.nnz() + 1.0 + np.arange(last_block.nnz()))
        layout = ca.diagcat(*numbered(blocks, N), last_places) + entries.numel() * self._next
        jacobian = gather(layout, entries)

        of_stages = multipliers[: height * N].reshape((height, N))
        of_end = ca.vertsplit(multipliers, [0, height * N, self._shape[0]])[1]
        (slopes, last_slope), (blocks, last_block) = self._call(
            "hessian", (of_stages, weight * factor), (of_end, weight * factor)
        )
        arrivals = ca.horzcat(ca.MX.zeros(size), of_stages[:size, :-1])
        slopes = ca.vertcat(slopes[:size, :] + arrivals, slopes[size:, :])
        slope = ca.vertcat(ca.vec(slopes), last_slope + of_stages[:size, -1])
        block = self._stage.functions["stage_hessian"].sparsity_out(1)
        pattern = ca.diagcat(*[block] * N, last_block.sparsity())
        hessian = ca.MX(pattern, ca.vertcat(_entries(blocks), _entries(last_block)))

        plain, weighted = [w, factor], [w, factor, weight, multipliers]
        signatures = {
            "nlp_f": (plain, [total]),
            "nlp_g": (plain, [residuals]),
            "nlp_grad_f": (plain, [gradient]),
            "nlp_jac_g": (plain, [self._rows(*rows), jacobian]),
            "nlp_hess_l": (weighted, [slope, hessian]),
            # Called once, at the end. Its gradients serve only multipliers that are not asked for.
            "nlp_grad": (weighted, [total, residuals, ca.MX.zeros(w.numel()), ca.MX.zeros(1)]),
        }
        return {name: ca.Function(name, *signature) for name, signature in signatures.items()}

    def bounds(self) -> dict[str, Array]:
        """The first node's are left to each start. Nothing on states alone holds there."""
        stage, model, N = self._stage, self._stage.model, self._N
        states, found = ca.vertsplit(model.z[: model.size]), {}
        for prefix, side, free in (("lb", "lower", -np.inf), ("ub", "upper", np.inf)):
            state = np.full(model.size, free)
            for row in stage.state_bounds:
                state[[ca.is_equal(x, row.at_start) for x in states]] = getattr(row, side)
            node = np.r_[state, getattr(model, side), np.full(model.slacks, max(free, 0))]
            found[f"{prefix}x"] = stage.to_units(np.r_[np.tile(node, N), state])
            within = np.r_[np.zeros(model.size), [getattr(row, side) for row in stage.within]]
            at_node = [getattr(row, side) for row in stage.at_nodes]
            later = np.tile(np.r_[within, at_node], N - 1)
            found[f"{prefix}g"] = np.r_[within, [free] * len(at_node), later, at_node]
        return found


def _entries(matrix: Any) -> Any:
    return ca.sparsity_cast(matrix, ca.Sparsity.dense(matrix.nnz()))


@cache
def _solver(stage: Stage, horizon: int) -> Buffered:
    transcription = _Transcription(stage, horizon)
    bounds = transcription.bounds()
    options = solver_options((bounds["lbg"] == bounds["ubg"]).tolist(), transcription.functions())
    options["fatrop"] |= {"tol": TOLERANCE, "max_iter": _MOST_ITERATIONS}
    function = ca.nlpsol("solve", "fatrop", transcription.nlp, options)
    return Buffered(compiled(function, stage.optimisation, stage.library), bounds)


def solver(stage: Stage, horizon: int, x0: Array, size: float | None) -> Callable[[], float]:
    """A call that gives the cost, over a horizon that includes the delay.

    The cost is scaled so that LQR's is `size`, unless that is None. This, the prediction and the
    guess are all made beforehand.
    """
    model, horizon = stage.model, horizon - stage.delayed.whole
    function, (start, spent) = _solver(stage, horizon), stage.predict(x0)
    guess = stage.to_units(model.pack(start, model.linear_guess(start, horizon), horizon))
    factor = size / float(model.tail(start)) if size else 1.0
    inputs, first = function.inputs, slice(model.size)

    def solve() -> float:
        inputs["x0"][:], inputs["p"][:] = guess, factor
        inputs["lbx"][first] = inputs["ubx"][first] = guess[first]
        function.evaluate()
        return float(spent + function.outputs["f"][0] / factor)

    return solve
