"""The argument `schedule` of a design: its ranges, checked, and the problem at any value."""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from optihold.base.arrays import Array, as_real
from optihold.codegen.plant.plant import Plant
from optihold.codegen.symbols.variables import position
from optihold.errors import InputError, OptiholdWarning
from optihold.runtime.design.schedule_series import Variants
from optihold.runtime.laws.regions import Box
from optihold.runtime.problem.sampled import SampledProblem


def variants_of(
    plant: Plant,
    schedule: Mapping[Any, Any],
    pose: Callable[[Plant, int | None], SampledProblem],
) -> Variants:
    """`pose` gives the problem on a plant with other values, and perhaps with a set step count."""
    ranges = read_schedule(plant, schedule)
    own, told = plant._values_by_name, set[str]()

    @contextmanager
    def at(values: Array) -> Iterator[Plant]:
        """Errors name the values. A warning is given for the first value that earns it."""
        named = dict(zip(ranges, values.tolist(), strict=True))
        place = "At " + ", ".join(f"{name} = {value:.6g}" for name, value in named.items())
        with warnings.catch_warnings(record=True, action="always") as caught:
            try:
                yield plant.with_parameters(named)
            except InputError as error:
                raise type(error)(f"{place} in the schedule: {error}") from None
        for text in (str(it.message) for it in caught or () if it.category is OptiholdWarning):
            if (kind := re.split(r"[\d:]", text)[0]) not in told:
                told.add(kind)
                warnings.warn(f"{place} in the schedule: {text}", OptiholdWarning, stacklevel=2)

    def equilibrium(values: Array) -> Array:
        with at(values) as changed:
            return np.concatenate(changed.equilibrium)

    def problem(values: Array, steps: int | None) -> SampledProblem:
        with at(values) as changed:
            sampled = pose(changed, steps)
            sampled.lqr  # noqa: B018  Reading it makes the checks.
            return sampled

    box, defaults = Box(*zip(*ranges.values(), strict=True)), [own[name] for name in ranges]
    return Variants(pose(plant, None), tuple(ranges), box, np.array(defaults), equilibrium, problem)


def read_schedule(plant: Plant, schedule: Mapping[Any, Any]) -> dict[str, tuple[float, float]]:
    """The ranges by name, in the order given."""
    if not isinstance(schedule, Mapping):
        raise InputError(
            'schedule must map parameters to ranges, as in {"m": (0.7, 1.4)}; '
            f"got {schedule!r:.60}."
        )
    ranges: dict[str, tuple[float, float]] = {}
    for key, given in schedule.items():
        column = position(key, tuple(plant.parameters), "parameters")
        name, own = plant.parameter_names[column], [*plant.parameters.values()][column]
        ends = as_real(given, f"The range of {name}")
        if name in ranges:
            raise InputError(f"schedule has {name} twice. Give it one range.")
        if ends.shape != (2,) or not ends[0] < ends[1]:
            raise InputError(
                f"The range of {name} must be (low, high), with low below high; got {given!r:.60}."
            )
        ranges[name] = low, high = float(ends[0]), float(ends[1])
        if not low <= own <= high:
            raise InputError(
                f"The range of {name}, [{low:g}, {high:g}], leaves out its value {own:g}, which is "
                f"the law's default. Widen the range, or set {name} to a value in it."
            )
    return ranges
