"""What a run meets beyond its problem: another plant, values that change, and sensors."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from types import MappingProxyType
from typing import NamedTuple

from optihold.base.arrays import Array
from optihold.runtime.kernels.kernels import Kernels
from optihold.runtime.problem.sampled import SampledProblem

# Each period at which a run's plant changes, with the problem from there on.
Changes = Sequence[tuple[int, SampledProblem]]


class Phase(NamedTuple):
    """Periods in which no parameter changes.

    Attributes:
        problem: on the true plant, and about its equilibrium if it `has_equilibrium`.
        told: the values that the law is given, if any were asked for.
        outputs: gives them for a state and an input.
    """

    periods: int
    problem: SampledProblem
    has_equilibrium: bool = True
    told: Mapping[str, float] | None = None
    outputs: Callable[[Array, Array], Array] | None = None


class Scenario(NamedTuple):
    """`phases` divides a number of periods. If it `varies`, there may be more than one."""

    phases: Callable[[int], Iterator[Phase]]
    varies: bool
    output_names: tuple[str, ...]


def spans(
    first: SampledProblem, changes: Changes, periods: int
) -> Iterator[tuple[SampledProblem, slice]]:
    """Each problem of a run, with the periods for which it holds."""
    ends = [*(period for period, _ in changes), periods]
    for (start, problem), end in zip([(0, first), *changes], ends, strict=True):
        yield problem, slice(start, end)


def with_values(kernels: Kernels, values: Mapping[str, float]) -> Kernels:
    """The same module with other values of its parameters."""
    parameters, rebuild = MappingProxyType(dict(values)), partial(with_values, kernels, {**values})
    return replace(kernels, parameters=parameters, rebuild=rebuild)


def on_true_plant(model: SampledProblem, kernels: Kernels, centre: Array) -> SampledProblem:
    """The model's cost and limits on these kernels, in deviations from `centre` = (x, u)."""
    true = replace(model, kernels=kernels, x_eq=centre[: model.n], u_eq=centre[model.n :])
    if (method := kernels.integrator).name != model.integrator:
        steps = 1 if true.discrete else 2 * method.step_multiple * model.steps
        true = replace(true, rebuild=None).with_own_steps(steps, adaptive=False)
    # A run takes its scales from the model's LQR loop: the true plant need not have one.
    vars(true).update(local=model.local, start_lqr=model.start_lqr)
    return true
