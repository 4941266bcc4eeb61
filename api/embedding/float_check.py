"""Trying a controller in float beside the same in double, before it is exported."""

import warnings

import numpy as np

from optihold.errors import OptiholdWarning
from optihold.posing.estimator import Filter
from optihold.runtime.control.controller import Recipe
from optihold.runtime.control.machine import Machine
from optihold.runtime.control.status import Status
from optihold.runtime.problem.sampled import SampledProblem

# A few periods at the equilibrium show what a float cannot hold or resolve.
_PERIODS = 4
# The measurement moves by this share of itself in each, or of the second number if that is larger.
_NUDGE, _LEAST_SIZE = 2**-20, 1e-3
# One rounding of the state may move an input by this share of its range. More lets it hunt.
_COARSEST = 1e-2


def check_resolution(problem: SampledProblem) -> None:
    """Warn if a state's equilibrium is so large that a float has no digits left for its motion."""
    ranges = problem.upper - problem.lower
    ranges = np.where(np.isfinite(ranges), ranges, np.abs(problem.u_eq))
    spacing = np.abs(problem.x_eq) * float(np.finfo(np.float32).eps)
    jumps = np.abs(problem.lqr.K[:, : problem.n]) * spacing
    for j, i in np.argwhere((jumps > _COARSEST * ranges[:, None]) & (ranges[:, None] > 0))[:1]:
        warnings.warn(
            f"A float holds {problem.state_names[i]} only to about {spacing[i]:.2g} at its "
            f"equilibrium, and that moves {problem.input_names[j]} by {jumps[j, i]:.2g}. Measure "
            'it from an origin nearby, or use precision="double".',
            OptiholdWarning,
            stacklevel=4,
        )


def check_float(
    recipe: Recipe, posed: Filter | None, in_double: Machine, in_float: Machine
) -> None:
    """Warn if float alone has something to report, with the plant at rest and just off it."""
    problem = recipe.problem
    at_rest = posed.at_rest if posed else problem.x_eq
    nudge = _NUDGE * np.maximum(np.abs(at_rest), _LEAST_SIZE)
    reported = []
    for machine in (in_double, in_float):
        machine.parameters[:] = [*problem.kernels.parameters.values()]
        reported.append(Status.OK)
        for period in range(_PERIODS):
            machine.y[:] = at_rest + period * nudge
            reported[-1] |= machine.step()
    if only := reported[1] & ~reported[0]:
        warnings.warn(
            f"In float, and not in double, the controller has trouble at its equilibrium. "
            f"{only.meaning} Choose units that bring the plant's numbers nearer to 1, or use "
            'precision="double".',
            OptiholdWarning,
            stacklevel=5,
        )
