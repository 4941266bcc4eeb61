"""What `Problem.replace` carries over, and what it must say that it cannot."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

from sympy import Expr

from optihold.base.arrays import Array
from optihold.codegen.plant.plant import Plant
from optihold.codegen.symbols.variables import name_of
from optihold.errors import InputError
from optihold.posing.building import as_plant
from optihold.posing.running_cost import quadratic_part


class Posed(NamedTuple):
    """The arguments of a problem that depend on its plant."""

    plant: Plant
    weights: tuple[Array, Array, Array]
    running_cost: Expr | None
    restrictions: Mapping[str, Any]


def defaults_overridden(given: Plant, used: Plant) -> dict[str, float]:
    """The plant's own value of each parameter that a problem changed."""
    now = used._values_by_name
    return {name: value for name, value in given._values_by_name.items() if value != now[name]}


def carried_over(
    old: Posed, overridden: Mapping[str, float], changes: Mapping[str, Any]
) -> tuple[dict[str, Any], list[str]]:
    """The plant, cost and bounds to use where `changes` has none, and the warnings they earn."""
    plant = as_plant(changes.get("plant", old.plant))
    kept: dict[str, Any] = {"plant": plant, **old.restrictions}
    reweighted = [name for name in "QRN" if changes.get(name) is not None]
    cost = changes.get("running_cost", None if reweighted else old.running_cost)
    notices = []
    if cost is not None:
        kept["running_cost"] = cost
    else:
        kept |= _weights(old, plant, changes)
        if old.running_cost is not None and "running_cost" not in changes:
            notices.append(
                f"Setting {' and '.join(reweighted)} drops the problem's running_cost: the cost "
                "becomes its quadratic part at the equilibrium, with that changed. To keep the "
                "other terms, change the running_cost itself; to drop them, set it to None."
            )
    if "plant" in changes:
        named = {name_of(key) for key in changes.get("parameters") or ()}
        before, now = old.plant._values_by_name, plant._values_by_name
        notices += [
            f"The problem's {name} = {before[name]:g} does not carry over to the new plant, which "
            f"has {name} = {default:g}. Pass parameters= with the value that you mean."
            for name, default in overridden.items()
            if name not in named and now.get(name) == default != before[name]
        ]
        by_position = {name for name, value in kept.items() if value is not None} - set(changes)
        notices += _reordered(old.plant, plant, by_position)
    return kept, notices


def _weights(old: Posed, plant: Plant, changes: Mapping[str, Any]) -> dict[str, Any]:
    Q, R, N = old.weights
    if old.running_cost is not None and {"plant", "parameters"} & set(changes):
        # The quadratic part follows the parameters, unless the cost does not suit the new plant.
        with suppress(InputError):
            W = quadratic_part(
                plant.with_parameters(changes.get("parameters") or {}), old.running_cost
            )
            n = plant.n
            Q, R, N = W[:n, :n], W[n:, n:], W[:n, n:]
    return {"Q": Q, "R": R, "N": N if N.any() else None}


def _reordered(old: Plant, new: Plant, by_position: set[str]) -> Iterator[str]:
    for what, before, now, arguments in (
        ("states", old.state_names, new.state_names, ("Q", "N", "state_bounds")),
        (
            "inputs",
            old.input_names,
            new.input_names,
            ("R", "N", "input_bounds", "rate_weight", "rate_bounds"),
        ),
    ):
        moved = any(a != b and a in now for a, b in zip(before, now, strict=False))
        if moved and (stale := " and ".join(name for name in arguments if name in by_position)):
            yield (
                f"The new plant's {what} are {', '.join(now)}, not {', '.join(before)}, and the "
                f"entries of {stale} keep their places. Pass {stale} in the new order."
            )
