"""A stage of the solver to second order, in its point and in some parameters.

The kernels are those of a lifted plant, whose last inputs are the parameters. A point here is
(x, the input before if the problem remembers it, u, the parameters).
"""

import math
from collections.abc import Sequence
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from optihold.base.arrays import Array
from optihold.runtime.kernels.kernels import Kernels
from optihold.runtime.kernels.native import Period, as_buffer
from optihold.runtime.problem.data import ProblemData
from optihold.runtime.problem.limits import Limit
from optihold.runtime.problem.stages import Stages

Columns = NDArray[np.intp]

# The share of h over which a function of one instant is evaluated: the flow beside it cannot fail.
_INSTANT = 2.0**-30


class Lifted(NamedTuple):
    """A problem's plant with k parameters as further inputs.

    Attributes:
        kernels: if there are constraints, the running cost is constraint c when the kernels' last
            parameter is c + 1.
        target_slope: the derivative of (x_e, u_e) in the parameters, (n+m, k).
        is_undefined: the parameters in which the problem has no derivative.
    """

    kernels: Kernels
    names: tuple[str, ...]
    values: Array
    target_slope: Array
    is_undefined: NDArray[np.bool_]
    warnings: tuple[str, ...]


class Slopes(NamedTuple):
    """Stages' ends, costs and inequalities' sides, each with its derivative in the point."""

    end: Array
    jacobian: Array
    cost: Array
    gradient: Array
    sides: Array
    of_sides: Array


class _Piece(NamedTuple):
    """A stretch of time, and the entries of a point that are held through it."""

    period: Period
    held: Columns


class _Run:
    """Pieces one after another, with the states and their derivatives at each joint."""

    def __init__(self, pieces: Sequence[_Piece], points: Array, n: int) -> None:
        self._pieces, self._points, self._identity = pieces, points, np.eye(points.shape[1])
        self.x = [points[:, :n]]
        self.dx = [np.broadcast_to(self._identity[:n], (len(points), n, points.shape[1]))]
        self.cost, self.gradient = np.zeros(len(points)), np.zeros_like(points)
        self._adjoints = []
        for joint, (period, held) in enumerate(pieces):
            wanted = ("NEXT", "DX", "DU", "COST", "GRADIENT")
            end, dx, du, cost, gradient = self.evaluate(period, joint, held, None, wanted)
            self.cost += cost[:, 0]
            self.gradient += np.einsum("ki,kij->kj", gradient, self.slope(joint, held))
            self.x.append(end)
            self.dx.append(dx @ self.dx[-1] + du @ self._identity[held])
            self._adjoints.append((dx, gradient[:, :n]))

    def evaluate(
        self, period: Period, joint: int, held: Columns, p: Array | None, wanted: tuple[str, ...]
    ) -> list[Array]:
        x, u = as_buffer(self.x[joint]), as_buffer(self._points[:, held])
        return period.evaluate(x, u, None if p is None else as_buffer(p), wanted)[0]

    def slope(self, joint: int, held: Columns) -> Array:
        """Of the kernels' point at a joint, in the stage's."""
        inputs = np.broadcast_to(
            self._identity[held], (len(self._points), *self._identity[held].shape)
        )
        return np.concatenate([self.dx[joint], inputs], axis=1)

    def pulled_back(self, hessian: Array, joint: int, held: Columns) -> Array:
        slope = self.slope(joint, held)
        return np.asarray(slope.swapaxes(1, 2) @ hessian @ slope)

    def hessian(self, costates: Array) -> Array:
        """Of the cost plus costates[j] · x[j], summed over the joints."""
        total, p = np.zeros((len(self._points), *self._identity.shape)), costates[-1]
        for joint, (period, held) in reversed(list(enumerate(self._pieces))):
            parts = self.evaluate(period, joint, held, p, ("GAUSS_NEWTON", "CURVATURE"))
            total += self.pulled_back(parts[0] + parts[1], joint, held)
            dx, gradient = self._adjoints[joint]
            p = np.einsum("ki,kij->kj", p, dx) + gradient + costates[joint]
        return total


class LiftedStage:
    """What `Stages` evaluates. `limits`, `soft_price` and `places` describe its inequalities."""

    def __init__(self, problem: ProblemData, lifted: Lifted, steps: int) -> None:
        self.problem, self.lifted, self.table = problem, lifted, Stages(problem, steps)
        n, m, size = problem.n, problem.m, problem.stage_states
        self.identity = np.eye(size + m + len(lifted.values))
        self.own = np.arange(size, len(self.identity))
        self._before = np.concatenate([np.arange(n, size), self.own[m:]])
        self.change = self.identity[size : size + m] - self.identity[size - m : size]
        # The cost's centre moves with the parameters, which makes a cross weight.
        deviation = np.hstack([np.eye(n + m), -lifted.target_slope])
        self._quadratic: dict[str, Any] = {
            "centre": np.concatenate([problem.x_eq, problem.u_eq, lifted.values]),
            "weights": as_buffer(deviation.T @ problem.weights @ deviation),
        }
        spans = [(problem.h, steps, self.own)]
        if problem.lag:
            shares = (problem.lag, self._before), (problem.h - problem.lag, self.own)
            spans = [(time, self._steps_for(time, steps), held) for time, held in shares]
        is_whole = problem.intersample or not problem.lag
        self.segments = [
            _Piece(self._period(time, count, costs=is_whole), held) for time, count, held in spans
        ]
        self.at_sample = [] if is_whole else [problem.h]
        self.instant = _INSTANT * problem.h
        self.running_cost = self._period(self.instant, 1, costs=True, at_instant=True)
        self.strides: list[_Piece] = []  # They end where limits on the path hold.
        times = [0.0]
        for time, count, held in spans if any(it.is_on_path for it in problem.limits) else ():
            parts = count if problem.limits_at_steps else 1
            self.strides += [_Piece(self._period(time / parts, count // parts), held)] * parts
            times += list(times[-1] + time * np.arange(1, parts + 1) / parts)
        self.limits = [problem.limits[place] for place in self.table.limit]
        self.soft_price, self.places = self.table.soft_price, self._places(np.array(times))
        if not problem.limits:  # Input bounds alone are not among the solver's inequalities.
            self.limits = _input_bounds(problem)
            self.soft_price = np.zeros(len(self.limits))
            self.places = [(0, self.own)] * len(self.limits)
        columns = {it.column for it in problem.limits if it.kind == "constraint"}
        self.constraints = {column: self._constraint(column) for column in columns}

    def at(self, z: Array) -> "Expansion":
        """At rows of the solver's points, with the parameters at their values."""
        values = np.broadcast_to(self.lifted.values, (len(z), len(self.lifted.values)))
        return Expansion(self, np.hstack([z, values]))

    def names(self, chosen: NDArray[np.bool_]) -> frozenset[str]:
        """Of the limits of some inequalities."""
        return frozenset(limit.name for limit in compress(self.limits, chosen))

    def input_cost(self, u: Array) -> tuple[Array, Array]:
        """The running cost at the moving equilibrium state, and its slope in (u, parameters)."""
        n, m, count = self.problem.n, self.problem.m, len(u)
        x, values = (np.tile(row, (count, 1)) for row in (self.problem.x_eq, self.lifted.values))
        held = as_buffer(np.hstack([u, values]))
        (cost, gradient), _ = self.running_cost.evaluate(x, held, None, ("COST", "GRADIENT"))
        gradient[:, n + m :] += gradient[:, :n] @ self.lifted.target_slope[:n]
        return cost[:, 0] / self.instant, gradient[:, n:] / self.instant

    def _steps_for(self, time: float, steps: int) -> int:
        """As steps_of_share in stage_setup.h."""
        problem = self.problem
        unit = problem.kernels.integrator.step_multiple if problem.intersample else 1
        return unit * max(1, math.ceil(time / problem.h * steps / unit * (1 - math.ulp(1.0))))

    def _period(
        self, time: float, steps: int, *, costs: bool = False, at_instant: bool = False
    ) -> Period:
        problem, kernels = self.problem, self.lifted.kernels
        kind = "GENERATED_COST" if problem.generated_cost else "QUADRATIC_COST"
        return Period(
            kernels.module,
            time,
            steps,
            kernels.constants(),
            kind if costs else "NO_COST",
            intersample=costs and problem.intersample and not at_instant,
            **self._quadratic,
        )

    def _constraint(self, column: int) -> Period:
        kernels = self.lifted.kernels
        values = kernels.constants({[*kernels.parameters][-1]: column + 1})
        return Period(kernels.module, self.instant, 1, values, "GENERATED_COST", **self._quadratic)

    def _places(self, times: Array) -> list[tuple[int, Columns]]:
        """For each inequality: its joint of the strides, and the input then in force."""
        problem, places, seen = self.problem, [], set()
        switch = int(np.abs(times - problem.lag).argmin())
        for place, time in zip(self.table.limit.tolist(), self.table.time, strict=True):
            joint = int(np.abs(times - time).argmin())
            # At the switch, a limit on both comes twice: with the old input, and then the new.
            is_twice = problem.lag and problem.limits_at_steps and problem.limits[place].has_state
            is_old = joint < switch or (joint == switch and is_twice and (place, joint) not in seen)
            seen.add((place, joint))
            places.append((joint, self._before if is_old else self.own))
        return places


def _input_bounds(problem: ProblemData) -> list[Limit]:
    return [
        Limit(f"{name} {relation} {level:.10g}", "input", column, sign, level, 0, 0, False, True)
        for sign, relation, levels in ((-1, ">=", problem.lower), (1, "<=", problem.upper))
        for column, (name, level) in enumerate(zip(problem.input_names, levels, strict=True))
        if np.isfinite(level)
    ]


class Expansion:
    """Stages at some points: their `slopes`, and on demand the Hessian of their Lagrangian."""

    def __init__(self, stage: LiftedStage, points: Array) -> None:
        self._stage, self._points = stage, points
        problem, count = stage.problem, len(points)
        self._flow = flow = _Run(stage.segments, points, problem.n)
        self._path = _Run(stage.strides, points, problem.n)
        self._watched: list[tuple[Array, Array | None]] = []
        cost, gradient = flow.cost, flow.gradient
        self._cost_hessian: Array = np.zeros((1, *stage.identity.shape))
        for time in stage.at_sample:
            value, slope, hessian = self._at_instant(stage.running_cost, 0, stage.own)
            cost = cost + time * value
            gradient = gradient + time * np.einsum("ki,kij->kj", slope, flow.slope(0, stage.own))
            self._cost_hessian = time * flow.pulled_back(hessian, 0, stage.own)
        if problem.rate_weight is not None:
            change = points @ stage.change.T
            weighted = problem.h * change @ problem.rate_weight
            cost = cost + (weighted * change).sum(axis=1)
            gradient = gradient + 2 * weighted @ stage.change
            self._cost_hessian += (
                2 * problem.h * stage.change.T @ problem.rate_weight @ stage.change
            )
        kept = stage.identity[stage.own[: problem.stage_states - problem.n]]
        self.slopes = Slopes(
            np.hstack([flow.x[-1], points @ kept.T]),
            np.concatenate([flow.dx[-1], np.broadcast_to(kept, (count, *kept.shape))], axis=1),
            cost,
            gradient,
            *self._inequalities(),
        )

    def hessian(self, p: Array, multipliers: Array) -> Array:
        """Of the cost + p · end + multipliers · sides."""
        stage, n = self._stage, self._stage.problem.n
        costates = np.zeros((len(stage.segments) + 1, len(p), n))
        costates[-1] = p[:, :n]
        total = self._flow.hessian(costates) + self._cost_hessian
        costates = np.zeros((len(stage.strides) + 1, len(p), n))
        for i, (in_x, curvature) in enumerate(self._watched):
            (joint, held), weight = stage.places[i], multipliers[:, i, None]
            costates[joint] += weight * in_x
            if curvature is not None:
                total += self._path.pulled_back(weight[:, None] * curvature, joint, held)
        return total + self._path.hessian(costates)

    def _at_instant(
        self, function: Period, joint: int, held: Columns
    ) -> tuple[Array, Array, Array]:
        wanted, time = ("COST", "GRADIENT", "GAUSS_NEWTON"), self._stage.instant
        value, slope, hessian = self._path.evaluate(function, joint, held, None, wanted)
        return value[:, 0] / time, slope / time, hessian / time

    def _inequalities(self) -> tuple[Array, Array]:
        stage, path, points = self._stage, self._path, self._points
        n = stage.problem.n
        sides = np.empty((len(points), len(stage.places)))
        slopes = np.empty((*sides.shape, points.shape[1]))
        for i, (joint, held) in enumerate(stage.places):
            limit, curvature = stage.limits[i], None
            if limit.kind == "constraint":
                value, own, hessian = self._at_instant(stage.constraints[limit.column], joint, held)
                slope = np.einsum("ki,kij->kj", own, path.slope(joint, held))
                in_x, curvature = own[:, :n], limit.sign * hessian
            elif limit.kind == "state":
                value, slope = path.x[joint][:, limit.column], path.dx[joint][:, limit.column]
                in_x = stage.identity[limit.column, :n]
            else:
                rows = stage.change if limit.kind == "rate" else stage.identity[stage.own]
                value, slope, in_x = points @ rows[limit.column], rows[limit.column], np.zeros(n)
            sides[:, i], slopes[:, i] = limit.sign * (value - limit.level), limit.sign * slope
            self._watched.append((limit.sign * in_x, curvature))
        return sides, slopes
