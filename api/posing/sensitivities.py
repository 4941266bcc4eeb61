"""Preparing a problem for the derivatives of its solutions."""

from functools import lru_cache
from typing import Any

import numpy as np
from sympy import Expr

from optihold.codegen.generator import WITHOUT_SOLVER
from optihold.codegen.plant.plant import Plant
from optihold.posing.building import Equations
from optihold.posing.lifting import lifted, selectable
from optihold.posing.moving_target import target_motion
from optihold.posing.restrictions import Restrictions
from optihold.runtime.kernels.native import Period
from optihold.runtime.kernels.parameters import parameter_columns
from optihold.runtime.problem.sampled import SampledProblem
from optihold.runtime.sensitivity.lifted_stage import Lifted
from optihold.runtime.sensitivity.sensitivity import Sensitivity, as_solved, sensitivity

# Preparations kept: quicker calls, against memory.
_KEPT = 8


def differentiate(
    problem: SampledProblem,
    plant: Plant,
    running_cost: Expr | None,
    asked: Restrictions,
    solution: object,
    parameters: Any,
) -> Sensitivity:
    """`Problem.sensitivity`."""
    problem, checked = as_solved(problem, solution)
    names = plant.parameter_names if parameters is None else parameters
    columns = parameter_columns(names, plant.parameter_names, plant.name, "parameters")
    lifted_problem = _lift(problem, plant, running_cost, asked, tuple(sorted(set(columns))))
    return sensitivity(problem, lifted_problem, checked)


@lru_cache(maxsize=_KEPT)
def _lift(
    problem: SampledProblem,
    plant: Plant,
    running_cost: Expr | None,
    asked: Restrictions,
    columns: tuple[int, ...],
) -> Lifted:
    """With the parameters at these places as further inputs. This may build kernels."""
    kernels, constraints = problem.kernels, asked.expressions
    if columns or constraints:
        wider = lifted(plant, columns, with_selector=bool(constraints))
        cost = selectable(running_cost, constraints)
        kernels = Equations(wider, cost, (), kernels.integrator.name, WITHOUT_SOLVER).build()
    n, size = plant.n, plant.n + plant.m
    values = np.array([*plant.parameters.values()])[list(columns)]
    period = Period(kernels.module, problem.h, problem.steps, kernels.constants())
    held = np.concatenate([problem.u_eq, values])
    (dx, du), _ = period.evaluate(problem.x_eq[None], held[None], None, ("DX", "DU"))
    balance = np.hstack([dx[0] - np.eye(n), du[0]]) / problem.state_scale[:, None]
    motions = [
        target_motion(plant, column, balance[:, [*range(size), size + place]], running_cost, asked)
        for place, column in enumerate(columns)
    ]
    slopes = np.reshape([motion.slope for motion in motions], (len(columns), size)).T
    return Lifted(
        kernels,
        tuple(plant.parameter_names[column] for column in columns),
        values,
        np.nan_to_num(slopes),
        np.isnan(slopes).any(axis=0),
        (*(motion.warning for motion in motions if motion.warning), *_jumps(problem)),
    )


def _jumps(problem: SampledProblem) -> list[str]:
    return [
        f"In {place}, {term} {'jumps' if kind == 'jump' else 'may jump'}. The derivatives leave "
        "out that the instant of a jump moves. If the solution crosses one, round it off, as "
        "sign(v) by tanh(k*v)."
        for place, term, kind, _ in problem.find_kinks()
        if kind != "kink" and not problem.discrete
    ][:1]
