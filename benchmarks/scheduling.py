"""Scheduled laws: an arm on its mass and its target angle, and the reactor on its setpoint."""

import time
from collections.abc import Sequence

import numpy as np
import sympy as sp

import optihold as oh
from benchmarks.report import Verdict, print_table, under
from optihold.plants import reactor
from optihold.runtime.laws import Law
from optihold.runtime.laws.validation import percent

Scheduled = tuple[oh.Problem, oh.Box, dict[str, tuple[float, float]]]

_OFFSET_VALUES = 200


def _arm() -> Scheduled:
    """A point mass half a metre from a driven joint. The angle is zero when it hangs."""
    theta, omega, tau, m, target = sp.symbols("theta omega tau m target")
    gravity = m * 9.81 * 0.5
    plant = oh.Plant(
        [theta, omega],
        [tau],
        [omega, (tau - gravity * sp.sin(theta) - 0.1 * omega) / (m * 0.25)],
        parameters={m: 1.0, target: 1.0},
        equilibrium=([target, 0], [gravity * sp.sin(target)]),
        name="arm",
    )
    problem = oh.Problem(plant, Q=[10, 1], R=0.5, h=0.05)
    return problem, oh.Box([-1, -4], [3, 4]), {"m": (0.65, 1.35), "target": (0.0, 2.0)}


def _reactor() -> Scheduled:
    """The setpoint is the temperature. The concentration and the coolant's follow from it."""
    setpoint, level, plant = sp.Symbol("T_set"), reactor.steady[2], reactor.plant
    dilution = reactor.dilution.subs(reactor.level, level)
    rate = reactor.k0 * sp.exp(-reactor.activation / setpoint)
    plant = oh.Plant(
        plant.states,
        plant.inputs,
        plant.dynamics,
        parameters={**plant.parameters, setpoint: 324.5},
        equilibrium=([dilution * reactor.c0 / (dilution + rate), setpoint, level], None),
        name="reactor",
    )
    problem = oh.Problem(plant, Q=reactor.Q, R=reactor.R, h=0.25, steps=10)
    return problem, reactor.region, {"T_set": (319.5, 329.5)}


def run(_: Sequence[str]) -> list[Verdict]:
    rows, verdicts = [], []
    for problem, region, schedule in (_arm(), _reactor()):
        problem.lqr  # noqa: B018  The build is not part of the design's time.
        began = time.process_time()
        law = problem.design(region, schedule=schedule, workers=1)
        seconds, offset = time.process_time() - began, _offset(problem, law)
        assert law.validation
        ours, lqr = law.validation.law, law.validation.lqr
        rows.append(
            {"Plant": law.name, "Law": law.summary, "Starts": len(law.validation.starts)}
            | {"Mean": percent(ours.mean), "Worst": percent(ours.worst)}
            | {"Converge": percent(ours.converged), "LQR mean": percent(lqr.mean)}
            | {"Offset": f"{offset:.0e}", "Design, CPU s": seconds}
            | {"Flash, kB": law.flash_bytes() / 1000}
        )
        worst = ours.worst if ours.converged == 1 else 1e3
        verdicts += [
            under(f"Scheduled {law.name}: mean excess", 100 * ours.mean, 0.1, "%"),
            under(f"Scheduled {law.name}: worst excess", 100 * worst, 1, "%"),
            Verdict(f"Scheduled {law.name}: offset", f"{offset:.0e}", "under 1e-9", offset < 1e-9),
        ]
    print_table(
        "Scheduled laws",
        "Excess cost over the optimum, from fresh starts at fresh values of the parameters, with "
        "default settings. LQR is scheduled too, and its mean covers the starts that converge. The "
        "offset is the largest distance of the loop's rest point from the setpoint, over the "
        f"region's width, at {_OFFSET_VALUES} random values. Flash is `law.flash_bytes()`.",
        rows,
    )
    return verdicts


def _offset(problem: oh.Problem, law: Law) -> float:
    """Where the linearised loop rests, given the law's input at the plant's own equilibrium."""
    assert law.schedule
    assert law.region
    largest, width = 0.0, law.region.upper - law.region.lower
    for values in oh.Box(law.schedule.lower, law.schedule.upper).sample(_OFFSET_VALUES, seed=1):
        posed = problem.replace(parameters=dict(zip(law.schedule.names, values, strict=True)))
        (x_eq, u_eq), lqr = posed.plant.equilibrium, posed.lqr
        push = lqr.B @ (law(x_eq, parameters=values) - u_eq)
        rest = np.linalg.solve(np.eye(law.n) - lqr.A + lqr.B @ lqr.K, push)
        largest = max(largest, float(abs(rest / width).max()))
    return largest
