"""How many RK4 steps the plant needs at its equilibrium, by comparing with exact sampling."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from optihold.errors import ProblemError
from optihold.runtime.problem.linear import Linearisation, LinearPeriod
from optihold.runtime.problem.riccati import policy_cost, solve_riccati

# Relative errors in the linear optimum's cost: aimed at, recommended, and refused.
AUTOMATIC = 1e-7
_RECOMMENDED = 1e-3
_REFUSED = 0.25


class Judge:
    """The relative error of an RK4 count: in the LQR law's cost, and grossly in any mode."""

    def __init__(
        self, linear: Linearisation, names: Sequence[str], sample: Callable[[int], LinearPeriod]
    ) -> None:
        self._linear, self._sample = linear, sample
        exact = solve_riccati(linear.sampled, linear.sampled.weights, linear, names)
        states = linear.state_scale
        self._S = exact.S * np.outer(states, states)
        self._K = exact.K * states / linear.input_scale[:, None]
        self.modes = np.linalg.eigvals(linear.continuous.scaled(states, linear.input_scale).A)

    def __call__(self, steps: int) -> float:
        z, exact = self.modes / steps, np.exp(self.modes)
        with np.errstate(all="ignore"):
            stepped = (1 + z * (1 + z / 2 * (1 + z / 3 * (1 + z / 4)))) ** steps
            if not np.all(np.abs(stepped - exact) <= _REFUSED * np.maximum(1, np.abs(exact))):
                return math.inf
            period = self._sample(steps).scaled(self._linear.state_scale, self._linear.input_scale)
            size = np.sqrt(np.maximum(np.diag(self._S), 1e-9 * np.diag(self._S).max() + 1e-300))
            error = np.abs((policy_cost(period, self._K) - self._S) / np.outer(size, size)).max()
        return float(error) if np.isfinite(error) else math.inf


def steps_for(wanted: float, steps: int, most: int, judge: Judge) -> int:
    """An even count from `steps` up whose error is at most `wanted`."""
    steps += steps % 2
    previous = math.inf
    while (error := judge(steps)) > wanted:
        if 0.9 * previous < error < _RECOMMENDED:  # What is left is rounding.
            break
        if steps >= most - 1:
            raise ProblemError(
                f"The plant is too stiff for RK4: its fastest mode has |λ|·h = "
                f"{np.abs(judge.modes).max():.3g}, and {most:,} steps are not enough. Shorten h, "
                "or replace the fastest state by its steady value."
            )
        growth = 1.25 if error > _REFUSED else np.clip((error / wanted) ** 0.25, 1.1, 4)
        steps, previous = 2 * min(math.ceil(steps * growth / 2), most // 2), error
    return steps


def check_steps(steps: int, most: int, judge: Judge) -> None:
    """Refuse a count at which RK4 describes another plant."""
    if judge(steps) > _REFUSED:
        raise ProblemError(
            f"The plant is too stiff or too fast for RK4 with steps={steps}: it needs steps="
            f"{steps_for(_RECOMMENDED, steps, most, judge)} or more (its fastest mode has |λ|·h = "
            f"{np.abs(judge.modes).max():.3g}). Pass that, or steps=None to have the count chosen."
        )
