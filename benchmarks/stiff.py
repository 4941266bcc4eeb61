"""Radau IIA: a stiff solve against RK4's, the kernels against CasADi's, and a large dense plant."""

import os
import tempfile
from collections.abc import Sequence
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
import sympy as sp

import optihold as oh
from benchmarks.kernel_work import POINTS
from benchmarks.report import Verdict, ahead, figure, print_table, times, under
from benchmarks.stiff_casadi import CompiledPeriod, period
from benchmarks.timing import Disagreement, fastest, require_agreement, seconds
from optihold import plants
from optihold.base.arrays import Array
from optihold.plants import families

_PLANTS = ("geared_arm", "reactor_pde", "rsm_dae", "robertson")
_ERROR, _AGREEMENT = 1e-5, 1e-6
_MOST_STEPS, _EXACT_STEPS = 64, 512
_NEWTON_TOLERANCES = [10.0**-digits for digits in range(13)]
_SCREENED_POINTS = 32  # Most tolerances fail on these few already.
_FLAGS = ("-O2", "-O3")
_BURGERS_POINTS = 64
_SOLVE_METHOD = (
    "One `solve` of `geared_arm` from its published start, with all else at its default. The "
    "difference is that of the costs, relatively."
)
_KERNEL_METHOD = (
    f"Nanoseconds a point at {POINTS} points of the plant's region, on one thread: the flow with "
    "its Jacobians, and with the contracted Hessian too. `robertson` is Robertson's kinetics with "
    "a feed, from states off its slow manifold. Both sides take the same three-stage Radau steps, "
    f"the fewest that give each state to {_ERROR:g} of its largest value, so their errors are "
    "equal. CasADi's whole period is generated C, with `fast_newton` on the sparse SX collocation "
    "equations. It is compiled with Optihold's flags at the faster of -O2 and -O3, and called from "
    "a C loop. Its Newton tolerance "
    f"is the loosest that keeps all outputs within {_AGREEMENT:g} of ours, and a DAE starts from "
    "the equilibrium's algebraic states on both sides. Ours is one call from Python. The "
    "difference is the largest in any output, relative to that output's largest entry."
)
_BURGERS_METHOD = (
    f"`plants.families.burgers({_BURGERS_POINTS})`, which is dense and stiff. The build is timed "
    "once, from SymPy to imported kernels with an empty cache. The solve has its defaults, and "
    "starts from half a sine wave of height 1."
)


class _Work:
    """States from a plant's region, with LQR's inputs and costates there."""

    def __init__(self, name: str) -> None:
        if name == "robertson":
            self.plant, self.h = _robertson(), 0.1
            self.x = oh.Box([0.5, 0, 0], [1, 5e-5, 0.5]).sample(POINTS, 0)
            self.u, self.p = 1 - self.x[:, :1], self.x - self.x.mean(axis=0)
        else:
            bundled = plants.load(name)
            self.plant, self.h, lqr = bundled.plant, bundled.problem.h, bundled.problem.lqr
            self.x = bundled.region.sample(POINTS, 0)
            x_eq, u_eq = self.plant.equilibrium
            self.u, self.p = u_eq - (self.x - x_eq) @ lqr.K.T, 2 * (self.x - x_eq) @ lqr.S
        self.kernels = oh.build(self.plant, integrator="radau")
        self.steps = self._fewest_steps()
        guess = np.tile(self.plant.algebraic_equilibrium, (POINTS, 1))
        self.peer_inputs = [np.hstack([self.x, self.u]), guess, self.p]

    def _fewest_steps(self) -> int:
        flow = partial(self.kernels.flow, self.x, self.u, h=self.h, order=0, check_finite=False)
        exact = flow(steps=_EXACT_STEPS).x
        for steps in range(1, _MOST_STEPS):
            if np.all(np.abs(flow(steps=steps).x - exact) <= _ERROR * np.abs(exact).max(axis=0)):
                return steps
        raise Disagreement(f"{self.plant.name}: Radau does not converge.")

    def call(self, with_hessian: bool) -> Any:
        options = {"h": self.h, "steps": self.steps, "workers": 1}
        if with_hessian:
            return self.kernels.hessian(self.x, self.u, self.p, **options)
        return self.kernels.flow(self.x, self.u, **options)

    def outputs(self, with_hessian: bool) -> list[Array]:
        """Ours, laid out as CasADi's are."""
        found = self.call(with_hessian)
        first = [found.x[..., None], np.concatenate([found.dx, found.du], axis=2)]
        return [*first, np.triu(found.hessian)] if with_hessian else first


def run(names: Sequence[str]) -> list[Verdict]:
    return [_against_rk4(), *_against_casadi(), *_burgers()]


def _against_rk4() -> Verdict:
    arm = plants.load("geared_arm")
    problems = {name: arm.problem.replace(integrator=name) for name in ("auto", "rk4")}
    solves = {name: partial(problem.solve, arm.starts[0]) for name, problem in problems.items()}
    found = {name: solve() for name, solve in solves.items()}
    gap = require_agreement("geared_arm's cost", found["auto"].cost, found["rk4"].cost, 1e-5)
    least = fastest(solves)
    ratio = least["rk4"] / least["auto"]
    row = {
        "Radau steps": found["auto"].steps,
        "Radau, ms": 1e3 * least["auto"],
        "RK4 steps": f"{found['rk4'].steps:,}",
        "RK4, ms": 1e3 * least["rk4"],
        "Ratio": times(ratio),
        "Difference": f"{gap:.0e}",
    }
    print_table("A stiff solve", _SOLVE_METHOD, [row])
    return Verdict("geared_arm's solve, against RK4", times(ratio), "100×", ratio >= 100)


def _against_casadi() -> list[Verdict]:
    rows = []
    ratios: dict[str, dict[str, float]] = {"Jacobians": {}, "Hessian": {}}
    for name in _PLANTS:
        work = _Work(name)
        for kind, with_hessian in (("Jacobians", False), ("Hessian", True)):
            kernel = _loosest(work, with_hessian)
            peers = {flag: CompiledPeriod(kernel, work.peer_inputs, flag) for flag in _FLAGS}
            least = fastest({"ours": partial(work.call, with_hessian), **peers}, 2)
            best = min(peers, key=least.__getitem__)
            gap = max(
                require_agreement(f"{name}'s kernel", ours, theirs, _AGREEMENT)
                for ours, theirs in zip(
                    work.outputs(with_hessian), peers[best].outputs, strict=True
                )
            )
            ratios[kind][name] = least[best] / least["ours"]
            rows.append(
                {
                    "Plant (n, m, steps)": f"{name} ({work.plant.n}, {work.plant.m}, {work.steps})",
                    "With": kind,
                    "CasADi, ns": 1e9 * least[best] / POINTS,
                    "Flag": best,
                    "Optihold, ns": 1e9 * least["ours"] / POINTS,
                    "Ratio": times(ratios[kind][name]),
                    "Difference": f"{gap:.0e}",
                }
            )
    print_table("Implicit kernels", _KERNEL_METHOD, rows)
    return [
        ahead(f"Radau's flow with {kind}, against CasADi's C", each, 5)
        for kind, each in ratios.items()
    ]


def _loosest(work: _Work, with_hessian: bool) -> Any:
    """CasADi's function at the loosest Newton tolerance that agrees with ours."""
    expected = work.outputs(with_hessian)

    def agrees(kernel: Any, count: int) -> bool:
        found = kernel.map(count)(*(array[:count].T for array in work.peer_inputs))
        return all(
            np.abs(np.hstack(ours[:count]) - theirs.full()).max() <= _AGREEMENT * np.abs(ours).max()
            for theirs, ours in zip(found, expected, strict=True)
        )

    for tolerance in _NEWTON_TOLERANCES:
        kernel = period(work.plant, work.h, work.steps, tolerance, with_hessian)
        if agrees(kernel, _SCREENED_POINTS) and agrees(kernel, POINTS):
            return kernel
    raise Disagreement(f"{work.plant.name}: CasADi does not converge to our step.")


def _robertson() -> oh.Plant:
    a, b, c, feed = sp.symbols("a b c feed")
    slow, back, fast = 0.04 * a, 1e4 * b * c, 3e7 * b**2
    rates = [feed - slow + back, slow - back - fast, fast]
    return oh.Plant([a, b, c], [feed], rates, name="robertson")


def _burgers() -> list[Verdict]:
    built: list[oh.Problem] = []

    def build() -> None:
        built.append(families.burgers(_BURGERS_POINTS))
        built[0].kernels  # noqa: B018

    with (
        tempfile.TemporaryDirectory() as cache,
        mock.patch.dict(os.environ, OPTIHOLD_CACHE=cache, CCACHE_DISABLE="1"),
    ):
        build_time = seconds(build)
        s = np.cos(np.pi * np.arange(1, _BURGERS_POINTS + 1) / (_BURGERS_POINTS + 1))
        solve = partial(built[0].solve, np.cos(np.pi * s / 2))
        found, solve_time = solve(), fastest({"solve": solve})["solve"]
    row = {
        "Build, s": build_time,
        "Solve, s": solve_time,
        "Method": found.integrator,
        "Steps": found.steps,
        "Periods": len(found.u),
    }
    print_table("Burgers' equation", _BURGERS_METHOD, [row])
    return [
        under("Build of Burgers' equation", build_time, 60, "s"),
        Verdict(
            "Solve of Burgers' equation", f"{figure(solve_time)} s", "about 1 s", solve_time < 1.5
        ),
    ]
