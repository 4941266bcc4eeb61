"""Long closed-loop runs for pictures, without the cost of a call of the law in every period."""

import dataclasses

import numpy as np

from optihold.base.arrays import Array
from optihold.runtime.laws.law import Law
from optihold.runtime.problem.sampled import SampledProblem
from optihold.runtime.simulation.simulation import Simulation, simulate

# A run with fewer periods is quick as it is.
_LONG = 2000
# How far a tangent is followed, as a share of each state's width. Further is faster and rougher.
_REACH = 2e-3
# The step of its forward differences, as such a share: truncation against rounding.
_DIFFERENCE = 1e-6
# The share of an input's range by which it may differ from the law's: far less than a pixel.
_UNSEEN = 2e-4


class _Tangents:
    """A law's tangent plane, taken anew whenever the state has moved on. The run applies bounds."""

    def __init__(self, law: Law, widths: Array) -> None:
        free = np.full(law.m, np.inf)
        self._law = dataclasses.replace(law, lower=-free, upper=free)
        self._widths, self._anchor = widths, np.full(law.n, np.inf)

    def __call__(self, x: Array) -> Array:
        move = (x - self._anchor) / self._widths
        if not move.dot(move) <= _REACH**2:
            u = self._law(np.vstack([x, x + np.diag(_DIFFERENCE * self._widths)]))
            self._anchor, self._input, self._slope = x.copy(), u[0], (u[1:] - u[0]) / _DIFFERENCE
            return np.asarray(self._input)
        return np.asarray(self._input + move.dot(self._slope))


def drawn_run(
    problem: SampledProblem, law: Law, start: Array, periods: int, widths: Array
) -> Simulation:
    """A run whose every input is the law's, to within what a picture can show.

    `widths` has the size of each state's range.
    """
    if periods >= _LONG and not law.memory:
        run = simulate(problem, _Tangents(law, widths), start, periods=periods)
        if len(run.u) == periods:
            misfit = abs(law(run.x[:-1]) - run.u).max(axis=0)
            if (misfit <= _UNSEEN * np.ptp(run.u, axis=0)).all():
                return run
    return simulate(problem, law, start, periods=periods)
