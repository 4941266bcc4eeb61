"""A seeded sweep of the ways in which users leave the middle of a tidy box.

Each check takes a `Case` and yields a `Figure` for everything that it measures. They count work,
never time. test_sweep.py runs a few cases, and `python -m benchmarks sweep` all of them.
"""

import pickle
import subprocess
import sys
import warnings
from typing import NamedTuple

import numpy as np
import sympy as sp

import optihold as oh
from optihold import plants

NEWTON = "multiple-shooting"
EPSILON = np.finfo(float).eps


class Case(NamedTuple):
    """A problem, and the half-widths of a box about its equilibrium."""

    problem: oh.Problem
    reach: np.ndarray

    def start(self, seed=0, size=1.0):
        shares = np.random.default_rng(seed).uniform(-1, 1, len(self.reach))
        return self.problem.plant.equilibrium[0] + size * shares * self.reach


class Figure(NamedTuple):
    """Something measured, which must not be above its limit."""

    what: str
    value: float
    limit: float

    @property
    def holds(self):
        return bool(self.value <= self.limit)


def _own_cases():
    x, v, u, w = sp.symbols("x v u w")
    pendulum = oh.Plant([x, v], [u], [v, u - 9.81 * sp.sin(x)], equilibrium=([np.pi, 0], [0]))
    yield "upright", oh.Problem(pendulum, Q=1, R=1, h=0.05, input_bounds=(-12, 12)), [1, 1]

    cost = 2 * (1 + sp.cos(x)) + 0.1 * v**2 + 2 * (sp.cosh(u / 5) - 1)
    yield "upright_cost", oh.Problem(pendulum, running_cost=cost, h=0.05, intersample=True), [1, 1]

    # Radius, radial speed and angular rate of a low orbit in SI units, under two thrusts.
    radial, along, mu, radius = *sp.symbols("radial along"), 3.986004418e14, 6.778e6
    rate = (mu / radius**3) ** 0.5
    orbit = oh.Plant(
        [x, v, w],
        [radial, along],
        [v, x * w**2 - mu / x**2 + radial, (along - 2 * v * w) / x],
        equilibrium=([radius, 0, rate], [0, 0]),
    )
    reach = np.array([5e4, 30, 5e-6])
    yield "orbit", oh.Problem(orbit, Q=reach**-2, R=0.05**-2, h=60), reach

    # A radiating heater in kelvin and watts, with a lagging sensor.
    oven = oh.Plant(
        [x, v],
        [u],
        [(u - 2e-9 * (x**4 - 293**4)) / 400, (x - v) / 15],
        equilibrium=([600, 600], None),
    )
    yield "oven", oh.Problem(oven, Q=[0, 1], R=0.01, h=5, input_bounds=(0, 900)), [80, 80]

    # Magnetic levitation: gap in metres, its rate, and the coil's current.
    levitation = oh.Plant(
        [x, v, w],
        [u],
        [v, 9.81 - 6.5e-5 * w**2 / (0.068 * x**2), (u - 11 * w) / 0.41],
        equilibrium=([0.009, 0, 0.009 * (9.81 * 0.068 / 6.5e-5) ** 0.5], None),
    )
    problem = oh.Problem(levitation, Q=[1e6, 0, 1], R=0.01, h=2e-3)
    yield "levitation", problem, [2e-3, 0.02, 0.1]

    # Quadratic drag has a kink at rest, and the spring one where it meets its stop.
    buffer = oh.Plant([x, v], [u], [v, u - v * sp.Abs(v) - 5 * sp.Max(0, x - 0.5) ** 2])
    yield "buffer", oh.Problem(buffer, Q=1, R=1, h=0.1, input_bounds=(-0.8, 0.8)), [1, 1]


OWN = {name: Case(problem, np.array(reach, float)) for name, problem, reach in _own_cases()}
NAMES = [*OWN, *plants.names(constrained=False)]


def load(name):
    if name in OWN:
        return OWN[name]
    bundled = plants.load(name)
    return Case(bundled.problem, (bundled.region.upper - bundled.region.lower) / 2)


def _relative(value, expected):
    return float(abs(value - expected) / abs(expected)) if value != expected else 0.0


def _input_gap(problem, u, expected, cost):
    """The cost of one period's input error as a share of `cost`, under the root."""
    return float(np.abs((u - expected) / problem.sampled.input_scale).max() / np.sqrt(cost))


def closed_loop(case):
    """Solve at every sample until the state rests at rounding level."""
    problem, state = case.problem, case.start()
    x_eq, scale = problem.plant.equilibrium[0], problem.sampled.state_scale
    solves, bellman = [problem.solve(state)], 0.0
    floor = 1e-26 * solves[0].cost + np.sum((8 * EPSILON * x_eq / scale) ** 2)
    while len(solves) < 1500 and solves[-1].cost > floor:
        last = solves[-1]
        state = problem.kernels.flow(state, last.u[0], h=problem.h, steps=last.steps, order=0).x
        solves.append(problem.solve(state))
        if last.cost > 1e14 * floor:
            bellman = max(bellman, solves[-1].cost / last.cost_to_go[1] - 1)
    first = max(each.work for each in solves[:3])
    yield Figure("excess over the planned cost to go", bellman, 2e-5)
    yield Figure("dearest solve over the first", max(each.work for each in solves) / first, 6)


def near_rest(case):
    """Starts ever nearer to the equilibrium."""
    problem, x_eq = case.problem, case.problem.plant.equilibrium[0]
    far, worst, dearest = problem.solve(case.start(size=0.3)), 0.0, 0.0
    for size in 10.0 ** -np.arange(3, 15):
        start = case.start(size=size)
        best, linear = problem.solve(start), (start - x_eq) @ problem.lqr.S @ (start - x_eq)
        worst = max(worst, _relative(best.cost, linear) / (1e-6 + 10 * size))
        dearest = max(dearest, best.work / far.work)
    yield Figure("gap to LQR over its due", worst, 1)
    yield Figure("dearest solve over a far one", dearest, 1.5)


def _restated(problem, dynamics, mass, parameters, equilibrium, states=None):
    old = problem.plant
    return oh.Plant(
        states or old.states,
        old.inputs,
        dynamics,
        mass_matrix=mass,
        parameters=dict(old.parameters) | parameters,
        equilibrium=equilibrium,
    )


def units(case):
    """Shift and rescale states, inputs, time and cost."""
    problem, old = case.problem, case.problem.plant
    z, n = [*old.states, *old.inputs], old.n
    gains, shifts = sp.symbols(f"gain:{len(z)}"), sp.symbols(f"shift:{len(z)}")
    clock, price = sp.symbols("clock price")
    back = {each: (each - shift) / gain for each, gain, shift in zip(z, gains, shifts, strict=True)}
    rates = [
        gain * rate.xreplace(back) / clock for gain, rate in zip(gains, old.dynamics, strict=False)
    ]
    scaling = sp.diag(*gains[:n])
    mass = old.mass_matrix and scaling * old.mass_matrix.xreplace(back) * scaling.inv()
    centre, start = np.concatenate(old.equilibrium), case.start()
    resting = [
        gain * value + shift for gain, value, shift in zip(gains, centre, shifts, strict=True)
    ]
    defaults = dict.fromkeys([*gains, clock, price], 1.0) | dict.fromkeys(shifts, 0.0)
    plant = _restated(problem, rates, mass, defaults, (resting[:n], resting[n:]))
    best = problem.solve(start)
    size = np.concatenate([case.reach, np.abs(best.u - centre[n:]).max(axis=0)])
    cost_gap = input_gap = dearest = 0.0
    for seed in range(4):
        random = np.random.default_rng(seed)
        gain, (time, cost) = 10 ** random.uniform(-6, 6, len(z)), 10 ** random.uniform(-9, 9, 2)
        shift = gain * size * random.choice([0, 1e2, -1e4], len(z))
        values = dict(
            zip([*gains, *shifts, clock, price], [*gain, *shift, time, cost], strict=True)
        )
        if problem.running_cost is None:
            W = np.block([[problem.Q, problem.N], [problem.N.T, problem.R]])
            W = cost / time * W / np.outer(gain, gain)
            weights = {"Q": W[:n, :n], "R": W[n:, n:], "N": W[:n, n:]}
        else:
            weights = {"running_cost": price / clock * problem.running_cost.xreplace(back)}
        bounds = problem.input_bounds and [gain[n:] * b + shift[n:] for b in problem.input_bounds]
        other = oh.Problem(
            plant,
            **weights,
            h=time * problem.h,
            steps=None if problem.sampled.adaptive else problem.steps,
            intersample=problem.intersample,
            input_bounds=bounds,
            parameters=values,
        ).solve(gain[:n] * start + shift[:n])
        cost_gap = max(cost_gap, _relative(other.cost / cost, best.cost))
        u0 = (other.u[0] - shift[n:]) / gain[n:]
        input_gap = max(input_gap, _input_gap(problem, u0, best.u[0], best.cost))
        dearest = max(dearest, other.work / best.work)
    yield Figure("change of cost", cost_gap, 1e-6)
    yield Figure("change of input", input_gap, 1e-6)
    yield Figure("work over the original's", dearest, 3)


def literals(case):
    """Turn each number of the plant and of its cost into a parameter."""
    problem, old, values = case.problem, case.problem.plant, {}

    def freed(term):
        if term.is_Number:
            values[symbol := sp.Symbol(f"literal{len(values)}")] = float(term)
            return symbol
        return term.func(*map(freed, term.args)) if term.args else term

    rates, cost = [freed(rate) for rate in old.dynamics], problem.running_cost
    mass = old.mass_matrix and old.mass_matrix.applyfunc(freed)
    cost = {} if cost is None else {"running_cost": freed(cost)}
    plant = _restated(problem, rates, mass, values, old.equilibrium)
    other, start = problem.replace(plant=plant, **cost), case.start()
    yield Figure(
        "change of cost", _relative(other.solve(start).cost, problem.solve(start).cost), 1e-7
    )
    scale = np.outer(problem.sampled.state_scale, problem.sampled.state_scale)
    gap = np.abs((other.lqr.S - problem.lqr.S) * scale).max() / np.abs(problem.lqr.S * scale).max()
    yield Figure("change of S", gap, 1e-9)


def periods(case, divisors=(10, 100, 1000)):
    """Multiply h by 10, and divide it by up to 1,000."""
    base, start = case.problem.replace(steps=None, intersample=True), case.start(size=0.5)
    costs, dearest = [base.solve(start).cost], 0.0
    for divisor in divisors:
        best = base.replace(h=base.h / divisor).solve(start)
        costs.append(best.cost)
        dearest = best.work / (len(best.u) * best.steps)
    # An input held for longer is one of those that a shorter period can choose.
    yield Figure("rise of cost as h falls", max(np.diff(costs) / costs[0]), 1e-6)
    last, before = abs(costs[-1] - costs[-2]), abs(costs[-2] - costs[-3])
    yield Figure("last change over its due", last / (before / 20 + 1e-6 * costs[-1]), 1)
    yield Figure("evaluations a period at the shortest h", dearest, 40)
    slow = base.replace(h=10 * base.h)
    near = case.start(size=0.1 / np.abs(np.linalg.eigvals(slow.lqr.A)).max() ** 2)
    yield Figure("fall of cost at 10 h", 1 - slow.solve(near).cost / base.solve(near).cost, 1e-6)


def extra_modes(case):
    """Add a stable state a million times slower, or ten thousand times faster, than the rest."""
    problem, old, start = case.problem.replace(steps=None), case.problem.plant, case.start(size=0.5)
    extra, rate, lag = sp.symbols("extra extra_rate extra_lag")
    (x_eq, u_eq), best = old.equilibrium, problem.solve(start)
    # With `lag`, the state follows the first one, and is not weighed.
    pull = -rate * (extra - lag * (old.states[0] - x_eq[0]))
    plant = _restated(
        problem,
        [*old.dynamics, pull],
        old.mass_matrix and sp.diag(old.mass_matrix, 1),
        {rate: 1.0, lag: 0.0},
        ([*x_eq, 0], u_eq),
        [*old.states, extra],
    )
    pace = 1 / (problem.h * problem.sampled.time_scales.main)
    level = np.sqrt(best.cost * pace)
    for name, speed, follows in (("slow", 1e-6, 0), ("slow follower", 1e-6, 1), ("fast", 1e4, 1)):
        if problem.running_cost is None:
            Q = np.pad(problem.Q, (0, 1))
            Q[-1, -1] = 1 - follows
            weights = {"Q": Q, "R": problem.R}
        else:
            weights = {"running_cost": problem.running_cost + (1 - lag) * extra**2}
        other = oh.Problem(
            plant,
            **weights,
            h=problem.h,
            intersample=problem.intersample,
            input_bounds=problem.input_bounds,
            parameters={rate: speed * pace, lag: follows},
        ).solve([*start, level])
        step = speed * pace * problem.h
        own = (1 - follows) * level**2 * problem.h
        own /= 2 * step if problem.intersample else -np.expm1(-2 * step)
        yield Figure(f"{name}: change of cost", _relative(other.cost, best.cost + own), 2e-6)
        yield Figure(
            f"{name}: change of input", _input_gap(problem, other.u[0], best.u[0], best.cost), 1e-4
        )
        effort = other.work / other.steps / (best.work / best.steps)
        yield Figure(f"{name}: periods over the original's", effort, 6)


def edges(case):
    """Start where the first input just meets a bound, and with each state at rest in turn."""
    problem, start = case.problem, case.start(size=0.5)
    (x_eq, u_eq), free = problem.plant.equilibrium, problem.replace(input_bounds=None).solve(start)
    reach = np.abs(free.u - u_eq).max(axis=0)
    touching = problem.replace(input_bounds=(u_eq - reach, u_eq + reach)).solve(start)
    yield Figure("change of cost by a bound just met", _relative(touching.cost, free.cost), 1e-6)
    jump = 0.0
    for resting in np.eye(len(start), dtype=bool)[: 3 * (len(start) > 1)]:
        on = np.where(resting, x_eq, start)
        beside = problem.solve(on + 1e-9 * resting * case.reach)
        jump = max(jump, _relative(problem.solve(on).cost, beside.cost))
    yield Figure("jump of cost beside a resting state", jump, 2e-6)


_IN_ANOTHER_PROCESS = """
import pickle, sys
problem, starts, folder = pickle.load(sys.stdin.buffer)
results = problem.solve(starts[0]), problem.solve_many(starts, checkpoint=folder)
pickle.dump(results, sys.stdout.buffer)
"""


def stored(case, folder):
    """Pickle a problem to another process, and resume its checkpoint here."""
    problem, starts = case.problem, np.array([case.start(seed) for seed in range(4)])
    sent = pickle.dumps((problem, starts, folder))
    command = [sys.executable, "-W", "ignore", "-c", _IN_ANOTHER_PROCESS]
    solution, batch = pickle.loads(subprocess.check_output(command, input=sent))
    with warnings.catch_warnings(action="ignore", category=oh.OptiholdWarning):
        here, resumed = problem.solve(starts[0]), problem.solve_many(starts, checkpoint=folder)
        fresh = problem.solve_many(starts)
    same = [np.array_equal(here.u, solution.u), here.warnings == solution.warnings]
    for other in (batch, resumed):
        same += [np.array_equal(fresh.cost, other.cost), fresh.warnings == other.warnings]
    yield Figure("results that differ", same.count(False), 0)


CHECKS = (closed_loop, near_rest, units, literals, periods, extra_modes, edges)
