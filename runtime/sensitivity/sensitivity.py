"""The derivatives of a solution's cost and first input, in the user's terms."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from optihold.base.arrays import Array
from optihold.errors import InputError
from optihold.runtime.problem.sampled import SampledProblem
from optihold.runtime.sensitivity.delay import prelude
from optihold.runtime.sensitivity.lifted_stage import Lifted, LiftedStage
from optihold.runtime.sensitivity.stage_derivatives import StageDerivatives, stage_derivatives
from optihold.runtime.solvers.results import Solution

# A trajectory counts as at least this many times the plant's rounding, so that Newton settles.
_ABOVE_ROUNDING = 1e8
# The share by which a solution may miss this problem's path and cost, beyond its own estimates.
_MISFIT = 1e-5
# A larger estimate of the relative error earns a warning.
_WARNED_ERROR = 1e-5


@dataclass(frozen=True, eq=False)
class Derivatives:
    """Of one quantity, whose own shape comes first: in `x0` (n), in the earlier inputs `previous`
    (memory, m), and in each of the `parameters` by name."""

    x0: Array
    previous: Array
    parameters: Mapping[str, Array]


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """The total derivatives of a solution's `cost`, and of its first input `u0`.

    One that does not exist is NaN, and `warnings` says why.
    """

    cost: Derivatives
    u0: Derivatives
    warnings: tuple[str, ...] = ()


def as_solved(problem: SampledProblem, solution: object) -> tuple[SampledProblem, Solution]:
    """The problem under the solution's integrator. What `solve` cannot have given is refused."""
    if not isinstance(solution, Solution):
        raise InputError(f"Expected a Solution from solve, not {type(solution).__name__}.")
    memory = 0 if solution.previous is None else len(solution.previous)
    shape = solution.x.shape[1], solution.u.shape[1], solution.h, memory
    if shape != (problem.n, problem.m, problem.h, problem.memory):
        raise _foreign("its sizes, its h or its number of earlier inputs differ")
    if len(solution.u) <= problem.whole_delay:
        raise _foreign("it ends within the delay")
    if solution.integrator != problem.integrator and not problem.may_change_integrator:
        raise _foreign(f'its integrator is "{solution.integrator}"')
    return problem.with_integrator(solution.integrator), solution


def sensitivity(problem: SampledProblem, lifted: Lifted, solution: Solution) -> Sensitivity:
    """For what `as_solved` returned."""
    n, m, whole = problem.n, problem.m, problem.whole_delay
    previous = np.empty((0, m)) if solution.previous is None else solution.previous
    x = solution.x + (problem.wrap(solution.x[0]) - solution.x[0])
    stage = LiftedStage(problem, lifted, solution.steps)
    u = np.vstack([solution.u[: len(x) - whole - 1], problem.u_eq])
    nodes = stage.table.points(x[whole:], np.vstack([previous[-1:], u[:-1]]), u)
    p = np.pad(solution.p[whole:], [(0, 0), (0, problem.stage_states - n)])
    size = max(math.sqrt(abs(solution.cost)) or 1.0, _ABOVE_ROUNDING * problem.local.rounding_size)
    with np.errstate(all="ignore"):
        _check_path(problem, stage, solution, nodes, size)
        before = prelude(problem, stage, x[: whole + 1], previous)
        found = stage_derivatives(problem, stage, nodes, p, size)
    cost = found.cost + before.cost
    doubt = _MISFIT + 10 * (solution.residual + solution.tail_error + found.error)
    if not abs(cost - solution.cost) <= doubt * size**2:
        raise _foreign(f"it costs {solution.cost:.8g}, and the optimum beside it {cost:.8g}")

    slopes = found.slopes @ before.jacobian
    slopes[0] += before.gradient
    is_kinked = before.jacobian[found.is_kinked].any(axis=0)
    is_undefined = np.pad(lifted.is_undefined, (problem.start_size, 0))
    slopes[0, before.is_kinked] = slopes[:, is_kinked | is_undefined] = np.nan
    names = np.array(["x0"] * n + ["previous"] * previous.size + [*lifted.names])
    kinked = names[(is_kinked | before.is_kinked) & ~is_undefined].tolist()
    warnings = (*lifted.warnings, *_doubts(problem, found, kinked, found.limits | before.limits))
    parts = (_derivatives(problem, lifted, rows) for rows in (slopes[0], slopes[1:]))
    return Sensitivity(next(parts), next(parts), warnings)


def _doubts(
    problem: SampledProblem, found: StageDerivatives, kinked: list[str], limits: frozenset[str]
) -> Iterator[str]:
    if kinked:
        yield (
            f"The active set is degenerate at {', '.join(sorted(limits))}, and changes with any "
            f"change of {', '.join(dict.fromkeys(kinked))}. The derivatives that may differ "
            "between the sides are NaN. Move the start or a limit a little to get one side's."
        )
    if found.spread > _WARNED_ERROR:
        yield (
            f"The solution touches {', '.join(sorted(found.weak_limits))} with next to no force. "
            "The derivatives of u0 are for the side on which it lets go there. On the other they "
            f"may differ by about {found.spread:.1g}, relative to the whole trajectory's."
        )
    # A mode that hardly moves in a period is known only to the rounding of the flow's Jacobian.
    if (error := found.error + math.ulp(1.0) * problem.time_scales.slowest) > _WARNED_ERROR:
        yield (
            f"The solution's tail is long, and leaves an error of about {error:.1g} in the "
            "derivatives, relative to the whole trajectory's."
        )


def _check_path(
    problem: SampledProblem, stage: LiftedStage, solution: Solution, nodes: Array, size: float
) -> None:
    states, found = problem.stage_states, stage.at(nodes[:-1]).slopes
    allowed = (_MISFIT + 10 * solution.residual) * size * problem.local.regulator.scale
    if not (np.abs(found.end - nodes[1:, :states]) <= allowed[:states]).all():
        raise _foreign("its states do not follow from its inputs")
    slack = np.abs(found.of_sides[..., : len(allowed)]) @ allowed
    slack += _MISFIT * np.abs(found.sides).max(axis=0)
    if (is_broken := (found.sides > slack).any(axis=0) & (stage.soft_price == 0)).any():
        raise _foreign(f"it breaks {min(stage.names(is_broken))}")


def _foreign(reason: str) -> InputError:
    return InputError(
        f"The solution does not fit this problem: {reason}. Pass one that this problem's own "
        "solve returned."
    )


def _derivatives(problem: SampledProblem, lifted: Lifted, slopes: Array) -> Derivatives:
    x0, previous, parameters = np.split(slopes, [problem.n, problem.start_size], axis=-1)
    return Derivatives(
        x0.copy(),
        previous.reshape(*slopes.shape[:-1], problem.memory, problem.m).copy(),
        dict(zip(lifted.names, parameters.T.copy(), strict=True)),
    )
