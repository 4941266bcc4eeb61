"""How many steps the plant needs at its equilibrium, by comparing with exact sampling."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from optihold.errors import ProblemError
from optihold.runtime.kernels.integrator import GROSS_ERROR, follows_modes
from optihold.runtime.kernels.kernels import Kernels
from optihold.runtime.kernels.native import most_steps
from optihold.runtime.problem.linear import Linearisation, LinearPeriod
from optihold.runtime.problem.riccati import policy_cost, solve_riccati

# Relative errors in the linear optimum's cost: aimed at, recommended, and refused.
AUTOMATIC = 1e-7
_RECOMMENDED = 1e-3
_REFUSED = GROSS_ERROR
# The least and the most that a count grows by in a round: fewer rounds, against spare steps. While
# the error follows no law, the second pair holds.
_GROWTH, _BLIND_GROWTH = (1.1, 4.0), (1.25, 1.25)


class Judge:
    """The relative error of a step count: in the LQR law's cost, and grossly in any mode."""

    def __init__(
        self,
        kernels: Kernels,
        linear: Linearisation,
        names: Sequence[str],
        sample: Callable[[int], LinearPeriod],
    ) -> None:
        self.kernels, self._linear, self._sample = kernels, linear, sample
        exact = solve_riccati(linear.sampled, linear.sampled.weights, linear, names)
        states = linear.state_scale
        self._S = exact.S * np.outer(states, states)
        self._K = exact.K * states / linear.input_scale[:, None]
        self.modes = np.linalg.eigvals(linear.continuous.scaled(states, linear.input_scale).A)

    def __call__(self, steps: int) -> float:
        if not follows_modes(self.kernels.integrator, self.modes.astype(complex), steps):
            return math.inf
        with np.errstate(all="ignore"):
            period = self._sample(steps).scaled(self._linear.state_scale, self._linear.input_scale)
            size = np.sqrt(np.maximum(np.diag(self._S), 1e-9 * np.diag(self._S).max() + 1e-300))
            error = np.abs((policy_cost(period, self._K) - self._S) / np.outer(size, size)).max()
        return float(error) if np.isfinite(error) else math.inf


def steps_for(wanted: float, steps: int, judge: Judge) -> int:
    """A count from `steps` up whose error is at most `wanted`, and that suits either objective."""
    kernels, multiple = judge.kernels, judge.kernels.integrator.step_multiple
    most = most_steps(kernels.module) // multiple * multiple
    steps += -steps % multiple
    previous = math.inf
    while (error := judge(steps)) > wanted:
        if 0.9 * previous < error < _RECOMMENDED:  # What is left is rounding.
            break
        if steps >= most:
            raise ProblemError(
                f"The plant is too stiff for {kernels.integrator.label}: its fastest mode has "
                f"|λ|·h = {np.abs(judge.modes).max():.3g}, and {most:,} steps are not enough. "
                "Shorten h, or replace the fastest state by its steady value."
            )
        growth = _BLIND_GROWTH if error > _REFUSED else _GROWTH
        steps = min(kernels.refined_steps(steps, error / wanted, growth=growth), most)
        previous = error
    return steps


def check_steps(steps: int, judge: Judge) -> None:
    """Refuse a count at which the integrator describes another plant."""
    if judge(steps) > _REFUSED:
        raise ProblemError(
            f"The plant is too stiff or too fast for {judge.kernels.integrator.label} with "
            f"steps={steps}: it needs steps={steps_for(_RECOMMENDED, steps, judge)} or more (its "
            f"fastest mode has |λ|·h = {np.abs(judge.modes).max():.3g}). Pass that, or steps=None "
            "to have the count chosen."
        )
