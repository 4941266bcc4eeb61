"""A plant and its problem restated in CasADi, for the tests and the benchmarks.

Everything here starts from the SymPy expressions and uses none of Optihold's graph, kernels or
solvers. CasADi differentiates, SciPy solves the Riccati equation and IPOPT optimises.
"""

import operator
from functools import reduce
from typing import NamedTuple

import casadi as ca
import numpy as np
import scipy.linalg
import sympy as sp

_SAME_NAME = (
    "exp log sin cos tan asin acos atan atan2 sinh cosh tanh asinh acosh atanh erf sign floor"
)
_OPERATIONS = {
    **{getattr(sp, name): getattr(ca, name) for name in _SAME_NAME.split()},
    sp.Add: lambda *terms: reduce(operator.add, terms),
    sp.Mul: lambda *factors: reduce(operator.mul, factors),
    sp.Pow: operator.pow,
    sp.Abs: ca.fabs,
    sp.Max: lambda *values: reduce(ca.fmax, values),
    sp.Min: lambda *values: reduce(ca.fmin, values),
    sp.Mod: lambda a, b: a - b * ca.floor(a / b),
    sp.Heaviside: lambda a, at_zero: ca.if_else(a == 0, at_zero, a > 0),
    sp.ceiling: ca.ceil,
    sp.erfc: lambda a: 1 - ca.erf(a),
    sp.cot: lambda a: 1 / ca.tan(a),
    sp.sec: lambda a: 1 / ca.cos(a),
    sp.csc: lambda a: 1 / ca.sin(a),
    sp.sech: lambda a: 1 / ca.cosh(a),
    sp.sinc: lambda a: ca.sin(a) / a,
    sp.StrictLessThan: operator.lt,
    sp.StrictGreaterThan: operator.gt,
    sp.LessThan: operator.le,
    sp.GreaterThan: operator.ge,
    sp.And: lambda *conditions: reduce(ca.logic_and, conditions),
    sp.Or: lambda *conditions: reduce(ca.logic_or, conditions),
    sp.Not: ca.logic_not,
}


def expression(plant, expr, x, u):
    """A SymPy expression, or a sequence of them as a column, at the SX vectors x and u."""
    known = {symbol: ca.SX(value) for symbol, value in plant.parameters.items()}
    known |= {symbol: x[i] for i, symbol in enumerate(plant.states)}
    known |= {symbol: u[i] for i, symbol in enumerate(plant.inputs)}
    known |= {sp.true: ca.SX(1), sp.false: ca.SX(0)}

    def convert(term):
        if term not in known:
            known[term] = translate(term)
        return known[term]

    def translate(term):
        if term.is_Atom:
            return ca.SX(float(term))
        if term.is_Piecewise:
            value = ca.SX(np.nan)
            for branch, condition in reversed(term.args):
                value = ca.if_else(convert(condition), convert(branch), value)
            return value
        if term.is_Mul and (divisor := sp.denom(term)) != 1 and not divisor.is_number:
            return convert(sp.numer(term)) / convert(divisor)
        return _OPERATIONS[term.func](*map(convert, term.args))

    entries = [expr] if isinstance(expr, sp.Expr) and not expr.is_Matrix else expr
    return ca.vertcat(*[convert(sp.sympify(entry)) for entry in entries])


def symbols(plant):
    return ca.SX.sym("x", plant.n), ca.SX.sym("u", plant.m)


def rates(plant):
    """The function (x, u) -> dx/dt."""
    x, u = symbols(plant)
    rate = expression(plant, plant.dynamics, x, u)
    if plant.mass_matrix is not None:
        mass = ca.sparsify(expression(plant, plant.mass_matrix, x, u).reshape((plant.n, -1)).T)
        rate = _solve(mass, rate, symmetric=plant.mass_matrix.is_symmetric(simplify=False))
    return ca.Function("rates", [x, u], [ca.cse(rate)])


def _solve(mass, forcing, symmetric):
    """LDLᵀ needs far fewer operations than CasADi's general solve, but does not pivot."""
    if symmetric and ca.diag(mass).is_dense():
        return ca.ldl_solve(forcing, *ca.ldl(mass))
    return ca.solve(mass, forcing)


def rk4(plant, h, steps):
    """The symbols x and u, and the steps+1 states of one period from them."""
    f, (x, u), dt = rates(plant), symbols(plant), h / steps
    grid = [x]
    for _ in range(steps):
        k1 = f(grid[-1], u)
        k2 = f(grid[-1] + dt / 2 * k1, u)
        k3 = f(grid[-1] + dt / 2 * k2, u)
        k4 = f(grid[-1] + dt * k3, u)
        grid.append(grid[-1] + dt / 6 * (k1 + k4 + 2 * (k2 + k3)))
    return x, u, grid


def running_cost(problem, x, u):
    if problem.running_cost is not None:
        return expression(problem.plant, problem.running_cost, x, u)
    z = ca.vertcat(x, u) - np.concatenate(problem.plant.equilibrium)
    weights = np.block([[problem.Q, problem.N], [problem.N.T, problem.R]])
    return ca.bilin(ca.sparsify(ca.DM(weights)), z, z)


def period(problem, steps=None):
    """The function (x, u) -> (next state, the period's cost), for the problem's objective."""
    steps = steps or problem.steps
    x, u, grid = rk4(problem.plant, problem.h, steps)
    if problem.intersample:
        simpson = [1, *[4, 2] * (steps // 2 - 1), 4, 1]
        total = sum(w * running_cost(problem, at, u) for w, at in zip(simpson, grid, strict=True))
        cost = problem.h / (3 * steps) * total
    else:
        cost = problem.h * running_cost(problem, x, u)
    return ca.Function("period", [x, u], [grid[-1], cost], {"cse": True})


class Trajectory(NamedTuple):
    """States (N+1, n), inputs (N, m) and the cost with its linear tail."""

    x: np.ndarray
    u: np.ndarray
    cost: float


class Model:
    """A problem's period, with S and K of its linearisation."""

    def __init__(self, problem, steps=None):
        self.n, self.m = problem.plant.n, problem.plant.m
        self.x_eq, self.u_eq = problem.plant.equilibrium
        unbounded = np.full(self.m, -np.inf), np.full(self.m, np.inf)
        self.lower, self.upper = problem.input_bounds or unbounded
        self.period = period(problem, steps)
        self.S, self.K = self._riccati()

    def _riccati(self):
        n, z = self.n, ca.SX.sym("z", self.n + self.m)
        following, cost = self.period(z[:n], z[n:])
        expand = ca.Function("expand", [z], [ca.jacobian(following, z), ca.hessian(cost, z)[0] / 2])
        jacobian, W = map(np.array, expand(np.r_[self.x_eq, self.u_eq]))
        A, B, W = jacobian[:, :n], jacobian[:, n:], (W + W.T) / 2
        S = scipy.linalg.solve_discrete_are(A, B, W[:n, :n], W[n:, n:], s=W[:n, n:])
        self._linear = A, B
        return S, np.linalg.solve(W[n:, n:] + B.T @ S @ B, B.T @ S @ A + W[n:, :n])

    def tail(self, x):
        return ca.bilin(ca.DM(self.S), x - self.x_eq, x - self.x_eq)

    def linear_guess(self, x0, horizon):
        """(x, u) of the linearised closed loop, with the inputs clipped to their bounds."""
        (A, B), deviations = self._linear, [np.asarray(x0) - self.x_eq]
        closed_loop = A - B @ self.K
        for _ in range(horizon):
            deviations.append(closed_loop @ deviations[-1])
        u = self.u_eq - np.array(deviations[:-1]) @ self.K.T
        return self.x_eq + np.array(deviations), np.clip(u, self.lower, self.upper)

    def replay(self, x, u):
        """A trajectory's cost, and the largest gap between a period's end and the next node."""
        ends, costs = map(np.array, self.period.map(len(u))(x[:-1].T, u.T))
        return float(costs.sum() + self.tail(x[-1])), float(np.abs(ends.T - x[1:]).max())


class Transcription:
    """Direct multiple shooting over a fixed horizon, with the unknowns x₀, u₀, x₁, ..., x_N.

    `nlp` holds MX expressions that call the period's function; its parameter is the start.
    """

    def __init__(self, model, horizon):
        self.model, self.horizon = model, horizon
        n, m = model.n, model.m
        w, start = ca.MX.sym("w", (n + m) * horizon + n), ca.MX.sym("start", n)
        nodes, last = w[:-n].reshape((n + m, horizon)), w[-n:]
        ends, costs = model.period.map(horizon)(nodes[:n, :], nodes[n:, :])
        gaps = ca.horzcat(nodes[:n, 1:], last) - ends
        # Fatrop's order: each period's gap comes before that period's other constraints.
        g = ca.vertcat(gaps[:, 0], nodes[:n, 0] - start, ca.vec(gaps[:, 1:]))
        self.nlp = {"x": w, "p": start, "f": ca.sum2(costs) + model.tail(last), "g": g}

    def pack(self, x, u):
        return np.r_[np.hstack([x[:-1], u]).ravel(), x[-1]]

    def unpack(self, w, cost):
        n = self.model.n
        nodes = np.r_[w.ravel(), np.zeros(self.model.m)].reshape(self.horizon + 1, -1)
        return Trajectory(nodes[:, :n], nodes[:-1, n:], float(cost))

    def bounds(self):
        free, rows = np.full((self.horizon + 1, self.model.n), np.inf), (self.horizon, 1)
        return {
            "lbx": self.pack(-free, np.tile(self.model.lower, rows)),
            "ubx": self.pack(free, np.tile(self.model.upper, rows)),
            "lbg": 0,
            "ubg": 0,
        }


class Ipopt(Transcription):
    """The transcription, solved by IPOPT with exact Hessians and unrelaxed bounds."""

    def __init__(self, model, horizon, **options):
        super().__init__(model, horizon)
        quiet = {"print_level": 0, "sb": "yes"}
        settings = quiet | {"tol": 1e-9, "max_iter": 300, "bound_relax_factor": 0} | options
        outer = {"print_time": False, "show_eval_warnings": False, "ipopt": settings}
        self.solver = ca.nlpsol("ipopt", "ipopt", self.nlp, outer)

    def solve(self, x0, guess=None):
        """The local optimum reached from a guess (x, u), or None. The default is the linear one."""
        x, u = guess or self.model.linear_guess(x0, self.horizon)
        found = self.solver(x0=self.pack(x, u), p=x0, **self.bounds())
        if not self.solver.stats()["success"]:
            return None
        return self.unpack(found["x"].full(), found["f"])
