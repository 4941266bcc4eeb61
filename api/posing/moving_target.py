"""How a problem's equilibrium moves with each parameter, and whether the problem survives that."""

import warnings
from typing import NamedTuple

import numpy as np
from sympy import Expr

from optihold.base.arrays import Array
from optihold.codegen.ir.differentiation import gradient
from optihold.codegen.ir.graph import Graph, Level, evaluate
from optihold.codegen.ir.lowering import lower
from optihold.codegen.plant.plant import Plant
from optihold.errors import InputError, OptiholdWarning
from optihold.posing.limits import make_limits
from optihold.posing.restrictions import Restrictions
from optihold.posing.running_cost import quadratic_part

# The way to a neighbouring value: relative, and absolute from zero. Truncation against rounding.
_STEP, _STEP_FROM_ZERO = 1e-4, 1e-6
# What a linearised balance may leave, as a share of its terms. More may pass a wrong slope.
_BALANCED = 1e-9
# What root finding leaves in an equilibrium, relative to its largest entry.
_ROUNDING = 1e-13
# A second difference above this share of the first is a kink. Less refuses curved paths.
_BENT = 1e-2


class Motion(NamedTuple):
    """d(x_e, u_e)/d(parameter), which is NaN if no derivative exists, and what to tell the user."""

    slope: Array
    warning: str = ""


def target_motion(
    plant: Plant, column: int, balance: Array, running_cost: Expr | None, asked: Restrictions
) -> Motion:
    """`balance` is the Jacobian of φ(x, u) − x in (x, u, the parameter) at the equilibrium."""
    name = plant.parameter_names[column]
    try:
        with warnings.catch_warnings(action="ignore", category=OptiholdWarning):
            _check_limits(plant, column, asked)
            _check_cost(plant, column, running_cost, asked)
            written = _written_slope(plant, column)
            exact = _completed(plant, written, balance)
            return _followed(plant, column, written) if exact is None else Motion(exact)
    except InputError as error:
        return Motion(
            np.full(plant.n + plant.m, np.nan),
            f"The derivatives in {name} are NaN, since the problem does not carry over smoothly to "
            f"a slightly different {name}. {error}",
        )


def _step(plant: Plant, column: int) -> float:
    return _STEP * abs([*plant.parameters.values()][column]) or _STEP_FROM_ZERO


def _neighbour(plant: Plant, column: int, steps: int) -> Plant:
    symbol, value = [*plant.parameters.items()][column]
    return plant.with_parameters({symbol: value + steps * _step(plant, column)})


def _check_limits(plant: Plant, column: int, asked: Restrictions) -> None:
    """An equilibrium that lies on a limit must stay on it."""
    resting = {limit.name for limit in asked.limits if limit.margin == 0}
    bounds = asked.input_bounds, asked.state_bounds, asked.rate_bounds
    for side in (1, -1) if resting else ():
        limits = make_limits(_neighbour(plant, column, side), *bounds, asked.constraints)
        if left := resting - {limit.name for limit in limits if limit.margin == 0}:
            raise InputError(f"The equilibrium lies on {min(left)}, and moves off it.")


def _check_cost(plant: Plant, column: int, running_cost: Expr | None, asked: Restrictions) -> None:
    """Its minimum must follow the equilibrium. One side will do, since a weight may be zero."""
    if running_cost is not None:
        try:
            quadratic_part(_neighbour(plant, column, -1), running_cost, asked.rate_weight)
        except InputError:
            quadratic_part(_neighbour(plant, column, 1), running_cost, asked.rate_weight)


def _written_slope(plant: Plant, column: int) -> Array:
    """Of the entries that the user gave: all of them, or the states alone."""
    graph, names = Graph(), plant.parameter_names
    leaves = [graph.variable(name, Level.PARAMETER) for name in names]
    entries = [("the equilibrium", entry) for entry in plant._definition.point]
    nodes = lower(graph, dict(zip(plant.parameters, leaves, strict=True)), entries)
    slopes = [gradient([(node, graph.one)], [leaves[column]])[0] for node in nodes]
    return np.array(evaluate(slopes, dict(zip(leaves, plant.parameters.values(), strict=True))))


def _completed(plant: Plant, written: Array, balance: Array) -> Array | None:
    """The slope by the implicit function theorem, if the equilibrium as written determines it."""
    given, size = len(written), plant.n + plant.m
    used, nominal = (np.concatenate(z)[:given] for z in (plant.equilibrium, plant.nominal_point))
    if not (np.isfinite([*written, *balance.flat]).all() and np.array_equal(used, nominal)):
        return None
    slope = np.concatenate([written, np.zeros(size - given), [1.0]])
    if given < size:
        free = balance[:, given:size]
        units = np.abs(free).max(axis=0).clip(np.finfo(float).tiny)
        found, _, rank, _ = np.linalg.lstsq(free / units, -balance @ slope, rcond=_BALANCED**0.5)
        if rank < size - given:
            return None
        slope[given:size] = found / units
    is_balanced = np.abs(balance @ slope) <= _BALANCED * np.abs(balance) @ np.abs(slope)
    return slope[:size] if is_balanced.all() else None


def _followed(plant: Plant, column: int, written: Array) -> Motion:
    """Where the search for the equilibrium has a choice, its own answers are differenced."""
    name, step = plant.parameter_names[column], _step(plant, column)
    here = np.concatenate(plant.equilibrium)
    far_back, back, ahead, far_ahead = (
        np.concatenate(_neighbour(plant, column, steps).equilibrium) - here
        for steps in (-2, -1, 1, 2)
    )
    rounding = _ROUNDING * np.abs(here).max(initial=1)
    bend = np.abs(ahead + back) + np.abs(far_ahead - far_back - 2 * (ahead - back))
    if bend.max() > _BENT * np.abs(ahead - back).max() + rounding:
        raise InputError(f"The equilibrium has no derivative in {name} at this value.")
    slope = (8 * (ahead - back) - (far_ahead - far_back)) / (12 * step)
    if np.allclose(slope[: len(written)], written, rtol=_BENT, atol=rounding / step):
        return Motion(slope)
    return Motion(
        slope,
        f"The equilibrium as it was given is not one at another {name}, and the derivatives in "
        f"{name} follow the point that it is refined to. To choose how it moves, write it in the "
        "parameters, or pass equilibrium=(x_e, None).",
    )
