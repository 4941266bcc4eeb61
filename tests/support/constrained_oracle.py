"""A problem with limits, rates and a delay, restated in CasADi from its public attributes.

The transcription is the textbook one, and shares no short cut with the solver: time runs from 0,
every earlier input is a state, and each soft inequality has a slack. Angles are not wrapped.

    found = solve(problem, x0, previous, horizon=100)
"""

import math
from typing import NamedTuple

import casadi as ca
import numpy as np
import scipy.linalg
import sympy as sp

if __package__:  # The benchmarks import this folder as a package, and the tests do not.
    from . import casadi_oracle as plain
else:
    import casadi_oracle as plain

# The cost is scaled to about this, so that IPOPT's absolute tolerance suits any units.
_SCALED_COST = 100.0


class Row(NamedTuple):
    """lower ≤ value ≤ upper at one point of a period, and the names of those two sides.

    `at_start` is set for a hard limit on states alone at the period's end: it is the same function
    of the period's first state. `lateness` counts periods from an input's computing to this row.
    """

    value: ca.SX
    lower: float
    upper: float
    names: tuple[str, str]
    at_start: ca.SX | None = None
    lateness: int = 0


class Optimum(NamedTuple):
    """As in a Solution. `costate` is the cost's slope in x0 and then in the earlier inputs."""

    x: np.ndarray
    u: np.ndarray
    cost: float
    multipliers: dict[str, np.ndarray]
    costate: np.ndarray


def _bounded(names, bounds):
    """The column, the bounds and the two sides' names, of each variable that has a bound."""
    for column, (low, high) in enumerate(zip(*bounds or ((), ()), strict=True)):
        if np.isfinite([low, high]).any():
            name = names[column]
            yield column, low, high, (f"{name} >= {low:.10g}", f"{name} <= {high:.10g}")


def _inequalities(constraints):
    """Each as a smooth relation with its weight, which is None if it is hard."""
    for given in constraints:
        relation, weight = getattr(given, "inequality", given), getattr(given, "weight", None)
        for part in relation.args if isinstance(relation, sp.And) else [relation]:
            if isinstance(part.lts, sp.Abs):
                yield sp.Le(part.lts.args[0], part.gts, evaluate=False), weight
                yield sp.Le(-part.gts, part.lts.args[0], evaluate=False), weight
            else:
                yield part, weight


class Model:
    """One period, in the symbols z = (state, computed input, slacks).

    The state is the plant's followed by the earlier inputs, oldest first. `end` is the next one,
    `cost` the period's, of which `plant_cost` is not the computed input's own, and `rows` are the
    limits other than the input bounds. S and K are those of the linearisation.
    """

    def __init__(self, problem, steps=None):
        self.problem, plant, h = problem, problem.plant, problem.h
        self.n, self.m = n, m = plant.n, plant.m
        self.x_eq, self.u_eq = plant.equilibrium
        self.lower, self.upper = problem.input_bounds or (np.full(m, -np.inf), np.full(m, np.inf))
        self.whole, fraction = divmod(round(problem.delay / h, 9), 1)
        self.whole, self.lag = int(self.whole), fraction and problem.delay - self.whole * h
        has_rates = problem.rate_weight is not None or problem.rate_bounds is not None
        self.memory = max(self.whole + (self.lag > 0), int(has_rates))
        self.size = n + self.memory * m
        self.centre = np.r_[self.x_eq, np.tile(self.u_eq, self.memory)]

        state, u = ca.SX.sym("state", self.size), ca.SX.sym("u", m)
        x, inputs = state[:n], ca.vertsplit(ca.vertcat(state[n:], u), m)
        parts = self._integrate(x, inputs, steps or problem.steps)
        self.end = ca.vertcat(parts[-1].grid[-1], *inputs[1:])
        self.rows, self._slacks = [], []
        self.plant_cost = self._running_cost(parts)
        own_cost = h * plain.running_cost(problem, ca.SX(self.x_eq), u)
        if problem.rate_weight is not None:
            own_cost += h * ca.bilin(ca.DM(problem.rate_weight), u - inputs[-2], u - inputs[-2])
        self._linearise(ca.vertcat(state, u), self.plant_cost + own_cost)

        self._limit_states(x, parts)
        for relation, weight in _inequalities(problem.constraints):
            self._constrain(x, parts, relation, weight)
        changes = [f"change of {name}" for name in plant.input_names]
        for j, low, high, names in _bounded(changes, problem.rate_bounds):
            self.rows.append(Row(u[j] - inputs[-2][j], low, high, names))
        self.cost, self.slacks = self.plant_cost + own_cost, len(self._slacks)
        self.z = ca.vertcat(state, u, *self._slacks)
        values = ca.vertcat(ca.SX(0, 1), *[row.value for row in self.rows])
        self.period = ca.Function("period", [self.z], [self.end, self.cost, values], {"cse": True})

    def _integrate(self, x, inputs, steps):
        """The parts of the period that each hold one input, in steps no longer than h / steps."""
        problem, arriving = self.problem, len(inputs) - 1 - self.whole
        pair, parts = 2 if problem.intersample else 1, []
        for length, which in ((self.lag, arriving - 1), (problem.h - self.lag, arriving)):
            if length:
                count = pair * math.ceil(round(length / problem.h * steps / pair, 9))
                *arguments, grid = plain.rk4(problem.plant, length, count)
                grid = ca.Function("grid", arguments, grid)(x, inputs[which])
                parts.append(_Part(length, inputs[which], grid))
                x = grid[-1]
        return parts

    def _running_cost(self, parts):
        """Without what the acting inputs would cost at the equilibrium state."""

        def cost(x, u):
            resting = plain.running_cost(self.problem, ca.SX(self.x_eq), u)
            return plain.running_cost(self.problem, x, u) - resting

        if not self.problem.intersample:
            return self.problem.h * cost(parts[0].grid[0], parts[-1].u)
        total = 0
        for length, u, grid in parts:
            simpson = np.array([1, *[4, 2] * (len(grid) // 2 - 1), 4, 1])
            for weight, x in zip(length * simpson / simpson.sum(), grid, strict=True):
                total += weight * cost(x, u)
        return total

    def _points(self, parts, *, has_state, has_input):
        """The (x, u) at which a limit holds. The period's end, if it is one, comes last."""
        first, last = parts[0], parts[-1]
        if not has_state:
            return [(last.grid[0], last.u)]
        if self.problem.constraints_at == "samples":
            return [(first.grid[0], first.u) if has_input else (last.grid[-1], last.u)]
        on_arrival = [(last.grid[0], last.u)] if has_input else []
        return on_arrival + [(x, part.u) for part in parts for x in part.grid[1:]]

    def _limit_states(self, start, parts):
        points = self._points(parts, has_state=True, has_input=False)
        plant = self.problem.plant
        for i, low, high, names in _bounded(plant.state_names, self.problem.state_bounds):
            self.rows += [Row(x[i], low, high, names) for x, _ in points]
            self.rows[-1] = self.rows[-1]._replace(at_start=start[i])

    def _constrain(self, start, parts, relation, weight):
        plant, excess = self.problem.plant, relation.lts - relation.gts
        has_state, has_input = excess.has(*plant.states), excess.has(*plant.inputs)
        points = self._points(parts, has_state=has_state, has_input=has_input)
        for x, u in points:
            value = plain.expression(plant, excess, x, u)
            if weight is not None:
                self._slacks.append(slack := ca.SX.sym("slack"))
                self.plant_cost += self.problem.h * weight * slack / len(points)
                value -= slack
            lateness = 0 if has_state else self.whole
            self.rows.append(Row(value, -np.inf, 0, ("", str(relation)), None, lateness))
        if weight is None and not has_input:
            at_start = plain.expression(plant, excess, start, parts[0].u)
            self.rows[-1] = self.rows[-1]._replace(at_start=at_start)

    def _linearise(self, z, cost):
        expand = ca.Function("expand", [z], [ca.jacobian(self.end, z), ca.hessian(cost, z)[0] / 2])
        jacobian, W = map(np.array, expand(np.r_[self.centre, self.u_eq]))
        k, W = self.size, (W + W.T) / 2
        A, B = jacobian[:, :k], jacobian[:, k:]
        self.S = scipy.linalg.solve_discrete_are(A, B, W[:k, :k], W[k:, k:], s=W[:k, k:])
        self.K = np.linalg.solve(W[k:, k:] + B.T @ self.S @ B, B.T @ self.S @ A + W[k:, :k])
        self._closed_loop = A - B @ self.K

    def tail(self, state):
        return ca.bilin(ca.DM(self.S), state - self.centre, state - self.centre)

    def start(self, x0, previous=None):
        return np.r_[x0, self.centre[self.n :] if previous is None else np.ravel(previous)]

    def linear_guess(self, start, horizon):
        """(x, u) of the linearised closed loop, each clipped to its bounds."""
        deviations = [start - self.centre]
        for _ in range(horizon):
            deviations.append(self._closed_loop @ deviations[-1])
        x = self.x_eq + np.array(deviations)[:, : self.n]
        x[1:] = np.clip(x[1:], *self.problem.state_bounds or (-np.inf, np.inf))
        return x, np.clip(self.u_eq - np.array(deviations[:-1]) @ self.K.T, self.lower, self.upper)

    def guesses(self, start, horizon, count):
        """The linear guess, then seeded paths to the equilibrium: straight, and with detours."""
        yield self.linear_guess(start, horizon)
        rng, offset = np.random.default_rng(0), start[: self.n] - self.x_eq
        for number in range(count - 1):
            way = np.minimum(np.arange(horizon + 1) / (horizon * rng.uniform(0.08, 0.4)), 1)[
                :, None
            ]
            swing = np.sin(rng.integers(1, 4) * np.pi * way) * rng.normal(size=self.n)
            x = self.x_eq + (1 - way + (number > 0) * swing / 2) * offset
            x = np.clip(x, *self.problem.state_bounds or (-np.inf, np.inf))
            yield x, np.tile(self.u_eq, (horizon, 1))

    def pack(self, start, guess, horizon):
        """The unknowns z₀, z₁, ..., and the last state, from (x, u) of any length."""
        x = np.vstack([start[: self.n], guess[0][1:], np.tile(self.x_eq, (horizon, 1))])
        u = np.vstack([guess[1], np.tile(self.u_eq, (horizon + 1, 1))])
        inputs = np.vstack([start[self.n :].reshape(-1, self.m), u])
        queue = [inputs[k : k + horizon + 1] for k in range(self.memory + 1)]
        nodes = np.hstack([x[: horizon + 1], *queue, np.zeros((horizon + 1, self.slacks))])
        return nodes.ravel()[: -self.m - self.slacks]


class _Part(NamedTuple):
    length: float
    u: ca.SX
    grid: tuple[ca.SX, ...]


class Ipopt:
    """Direct multiple shooting over a fixed horizon, with exact Hessians and unrelaxed bounds."""

    def __init__(self, model, horizon, **options):
        self.model, self.horizon = model, horizon
        size, width = model.size, model.z.numel()
        w, scale = ca.MX.sym("w", width * horizon + size), ca.MX.sym("scale")
        nodes, last = w[:-size].reshape((width, horizon)), w[-size:]
        ends, costs, values = model.period.map(horizon)(nodes)
        g = ca.vertcat(w[:size], ca.vec(ca.horzcat(nodes[:size, 1:], last) - ends), ca.vec(values))
        nlp = {"x": w, "p": scale, "f": scale * (ca.sum2(costs) + model.tail(last)), "g": g}
        settings = {"print_level": 0, "sb": "yes", "tol": 1e-9, "max_iter": 300}
        settings |= {"bound_relax_factor": 0, "acceptable_tol": 1e-7} | options
        outer = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False}
        self.solver = ca.nlpsol("ipopt", "ipopt", nlp, outer | {"ipopt": settings})

    def solve(self, x0, previous=None, guess=None):
        """The local optimum reached from a guess (x, u), or None. The default is the linear one."""
        model, N = self.model, self.horizon
        start = model.start(x0, previous)
        if self._is_broken_at_once(start):
            return None
        w = model.pack(start, guess or model.linear_guess(start, N), N)
        scale = _SCALED_COST / (float(model.tail(start)) or 1.0)
        found = self.solver(x0=w, p=scale, **self._bounds(start))
        if not self.solver.stats()["success"]:
            return None
        w, of_w, of_g = (found[name].full().ravel() for name in ("x", "lam_x", "lam_g"))
        nodes, inputs = self._nodes(w), slice(model.size, model.size + model.m)
        of_rows = of_g[model.size * (N + 1) :].reshape(N, len(model.rows))
        multipliers = self._multipliers(self._nodes(of_w)[:-1, inputs] / scale, of_rows / scale)
        cost, costate = float(found["f"]) / scale, -of_g[: model.size] / scale
        return Optimum(nodes[:, : model.n], nodes[:-1, inputs], cost, multipliers, costate)

    def _is_broken_at_once(self, start):
        """By the earlier input that is still in force at time 0, which no period's rows cover."""
        model, plant = self.model, self.model.problem.plant
        if not model.lag:
            return False
        x, u = ca.SX(start[: model.n]), ca.SX(start[model.n : model.n + model.m])
        return any(
            float(plain.expression(plant, relation.lts - relation.gts, x, u)) > 0
            for relation, weight in _inequalities(model.problem.constraints)
            if weight is None and relation.has(*plant.inputs)
        )

    def _nodes(self, w):
        return np.pad(w, (0, self.model.m + self.model.slacks)).reshape(self.horizon + 1, -1)

    def _bounds(self, start):
        model, N = self.model, self.horizon
        free, slacks = np.full(model.size, np.inf), np.zeros(model.slacks)
        fixed = np.r_[start, np.zeros(model.size * N)]
        return {
            "lbx": np.r_[np.tile(np.r_[-free, model.lower, slacks], N), -free],
            "ubx": np.r_[np.tile(np.r_[free, model.upper, slacks + np.inf], N), free],
            "lbg": np.r_[fixed, np.tile([row.lower for row in model.rows], N)],
            "ubg": np.r_[fixed, np.tile([row.upper for row in model.rows], N)],
        }

    def _multipliers(self, of_inputs, of_rows):
        """For each side of each limit, the sum over each period's points."""
        problem, found = self.model.problem, {}
        bounds = _bounded(problem.plant.input_names, problem.input_bounds)
        columns = [(Row(None, *bound), of_inputs[:, j]) for j, *bound in bounds]
        for row, column in [*zip(self.model.rows, of_rows.T, strict=True), *columns]:
            for sign, level, name in zip((-1, 1), (row.lower, row.upper), row.names, strict=True):
                if np.isfinite(level):
                    side = np.roll(np.maximum(sign * column, 0), -row.lateness)
                    found[name] = found.get(name, 0) + side
        return found


def solve(problem, x0, previous=None, *, horizon, steps=None, guess=None, **options):
    """IPOPT's local optimum with RK4, or None. `options` are IPOPT's."""
    return Ipopt(Model(problem, steps), horizon, **options).solve(x0, previous, guess)
