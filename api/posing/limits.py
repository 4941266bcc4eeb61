"""All of a problem's bounds and constraints, checked against its equilibrium."""

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np
import sympy as sp

from optihold.base.arrays import Array
from optihold.codegen.ir.graph import evaluate
from optihold.codegen.ir.rounding import errors_of
from optihold.codegen.plant.plant import Plant
from optihold.errors import ProblemError
from optihold.posing.constraints import Constraint
from optihold.runtime.problem.limits import Limit

Bounds = tuple[Array, Array]

# An equilibrium within this many roundings of a limit lies on it, as a root finder may leave it.
_ROUNDINGS = 1024
_EPSILON = float(np.finfo(float).eps)


def expressions_of(constraints: Sequence[Constraint]) -> tuple[sp.Expr, ...]:
    """What has to be compiled. The two sides of a band share one expression."""
    return tuple(dict.fromkeys(constraint.expression for constraint in constraints))


def make_limits(
    plant: Plant,
    input_bounds: Bounds,
    state_bounds: Bounds,
    rate_bounds: Bounds,
    constraints: Sequence[Constraint],
) -> tuple[Limit, ...]:
    """None at all if there are only input bounds with the equilibrium strictly inside them."""
    (x_eq, u_eq), rates = plant.equilibrium, [f"change of {name}" for name in plant.input_names]
    of_inputs = list(_bounds("input", plant.input_names, input_bounds, u_eq, u_eq))
    others = [
        *_bounds("state", plant.state_names, state_bounds, x_eq, x_eq),
        *_constraints(plant, constraints),
        *_bounds("rate", rates, rate_bounds, np.zeros(plant.m), u_eq),
    ]
    if not others and all(limit.margin > 0 for limit in of_inputs):
        return ()
    seen: Counter[str] = Counter()
    named = []
    for limit in (*others, *of_inputs):
        seen[limit.name] += 1
        named.append(
            limit._replace(name=f"{limit.name} ({seen[limit.name]})")
            if seen[limit.name] > 1
            else limit
        )
    return tuple(named)


def _bounds(
    kind: str, names: Sequence[str], bounds: Bounds, resting: Array, sizes: Array
) -> Iterator[Limit]:
    for column, (name, value, size) in enumerate(zip(names, resting, sizes, strict=True)):
        for sign, relation, side in ((-1.0, ">=", bounds[0]), (1.0, "<=", bounds[1])):
            if np.isfinite(level := float(side[column])):
                text, is_state = f"{name} {relation} {level:.10g}", kind == "state"
                limit = Limit(text, kind, column, sign, level, 0, 0, is_state, not is_state)
                yield _at_equilibrium(limit, float(value), _EPSILON * abs(size))


def _constraints(plant: Plant, constraints: Sequence[Constraint]) -> Iterator[Limit]:
    if not constraints:
        return
    expressions = expressions_of(constraints)
    balance = plant.balance(None, expressions)
    model, point = balance.model, balance.point(np.concatenate(plant.equilibrium))
    values, errors = evaluate(model.constraints, point), errors_of(model.constraints, point)
    for it in constraints:
        column = expressions.index(it.expression)
        limit = Limit(
            it.name,
            "constraint",
            column,
            it.sign,
            it.level,
            0,
            0,
            it.has_state,
            it.has_input,
            it.price,
            sp.srepr(it.expression),
        )
        yield _at_equilibrium(limit, values[column], errors[column])


def _at_equilibrium(limit: Limit, value: float, error: float) -> Limit:
    margin = limit.sign * (limit.level - value)
    rounding = _ROUNDINGS * error
    if np.isnan(margin):
        raise ProblemError(
            f"The constraint {limit.name} is not a number at the equilibrium. Write it so that it "
            "is defined there."
        )
    if margin < -rounding:
        cost = "" if limit.is_hard else ", and paying for that for ever would cost infinitely much"
        remedy = (
            "Allow a change of zero."
            if limit.kind == "rate"
            else "Widen it, or choose another equilibrium."
        )
        raise ProblemError(
            f"The equilibrium breaks {limit.name} by {-margin:.6g}, so the plant cannot rest "
            f"there{cost}. {remedy}"
        )
    if margin > rounding:
        return limit._replace(margin=margin, rounding=rounding)
    return limit._replace(level=value if margin < 0 else limit.level, margin=0.0, rounding=rounding)
