"""Advancing closed loops by many periods at once, where one period changes little.

Let F(x) be the change of the state in one period, and W its Jacobian at the equilibrium. The step
x + d (I - (d - 1) W)⁻¹ F(x) stands for d periods. It is smooth in d, stable for fast modes, and at
d = 1 it is the sampled loop itself. So a macro-step is covered in 1, 2, ... equal steps, and the
results are extrapolated to d = 1. The last two orders of extrapolation estimate the error.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from optihold.base.arrays import Array
from optihold.runtime.laws.law import quadratic
from optihold.runtime.problem.sampled import SampledProblem

# A higher order takes longer macro-steps on a smooth law, and wastes more at its kinks.
_ORDER = 5
# A macro-step's periods at each level. The shortest saves about as many evaluations as it takes.
_SPANS = np.rint(2 * _ORDER * 2 ** (np.arange(80) / 2))
_PARTS = np.arange(1, _ORDER + 1)
_EPSILON = float(np.finfo(np.float64).eps)
# About how much the extrapolation magnifies rounding errors.
_ROUNDING = 50 * _EPSILON
# Step-size control aims this many times below the allowed error, and moves by at most so many
# levels down and up. Bolder values take fewer macro-steps, and have more of them rejected.
_SAFETY, _LEVEL_CHANGE = 2, (-3, 2)


class MacroStep(NamedTuple):
    """Macro-steps' first inputs, ends, periods and costs.

    `error` is a share of what was allowed, and `rounding` is what that may have added to the cost.
    """

    u: Array
    x: Array
    periods: Array
    cost: Array
    error: Array
    rounding: Array


def _weights(steps: Array) -> Array:
    """Lagrange's weights for the value at 1, from values at each row of `steps`."""
    own, other = steps[:, :, None], steps[:, None, :]
    factors = np.divide(1 - other, own - other, out=np.ones_like(own * other), where=own != other)
    return np.asarray(factors.prod(axis=2))


class Extrapolator:
    """Macro-steps of a loop. `period` takes states to one period's inputs, ends and costs."""

    def __init__(
        self, problem: SampledProblem, period: Callable[[Array], tuple[Array, Array, Array]]
    ) -> None:
        self._problem, self._period = problem, period
        lqr, scale, identity = problem.lqr, problem.state_scale, np.eye(problem.n)
        self._steps = _SPANS[:, None] / _PARTS
        d = self._steps[..., None, None]
        self._drift = lqr.A - identity
        self._resolution = 2 * problem.steps * _EPSILON * abs(problem.x_eq)
        self._resolution += 2 * problem.h * problem.rate_rounding
        W = (self._drift - lqr.B @ lqr.K) * scale / scale[:, None]
        self._maps = d * np.linalg.inv(identity - (d - 1) * W) * scale[:, None] / scale
        self._metric = np.maximum(1 / scale, np.sqrt(abs(np.diag(lqr.S))))
        self._weights = _weights(self._steps)
        self._error_weights = self._weights - np.pad(_weights(self._steps[:, 1:]), ((0, 0), (1, 0)))

    def step(self, x: Array, levels: NDArray[np.intp], allowed: Array) -> MacroStep:
        """A macro-step from each row of x, with wrapped angles. `allowed` is an error in cost."""
        problem, S, n = self._problem, self._problem.lqr.S, self._problem.n
        dx, steps = x - problem.x_eq, self._steps[levels].T
        moved, residual = np.zeros((_ORDER, *x.shape)), np.zeros((_ORDER, len(x)))
        inputs, rounded = [], np.zeros(x.shape, dtype=bool)
        for done in range(_ORDER):
            way = moved[done:] if done else moved[:1]
            here = problem.wrap((x + way).reshape(-1, n))
            u, there, cost = self._period(here)
            inputs.append(u)
            # A long step magnifies rounding, so the linear change stands in where it is as good.
            linear = (here - problem.x_eq) @ self._drift.T + (u - problem.u_eq) @ problem.lqr.B.T
            exact = abs(there - here - linear) <= self._resolution
            change = np.where(exact, linear, there - here).reshape(way.shape)
            rounded |= ~exact.reshape(way.shape).all(axis=0)
            # The Bellman residual of dxᵀS dx is summed in place of the cost: it is far smaller.
            rise = ((change @ S) * (2 * (dx + way) + change)).sum(axis=2)
            residual[done:] += steps[done:] * (cost.reshape(rise.shape) + rise)
            maps = self._maps[levels, done:].swapaxes(0, 1)
            moved[done:] += np.einsum("...ij,...j->...i", maps, change)
        weights, error_weights = self._weights[levels].T, self._error_weights[levels].T
        way, tail = np.einsum("jk,jki->ki", weights, moved), quadratic(dx, S)
        cost = (weights * residual).sum(axis=0) - ((way @ S) * (2 * dx + way)).sum(axis=1)
        miss = np.linalg.norm(np.einsum("jk,jki->ki", error_weights, moved) * self._metric, axis=1)
        error = abs((error_weights * residual).sum(axis=0)) + miss * np.sqrt(abs(tail))
        rounding = _ROUNDING * _SPANS[levels] * abs(rounded * x * (dx @ S)).sum(axis=1)
        error = np.nan_to_num(error / (allowed + rounding + 1e-300), nan=np.inf, posinf=np.inf)
        return MacroStep(inputs[0], x + way, _SPANS[levels], cost, error, rounding)


def next_levels(levels: NDArray[np.intp], error: Array) -> NDArray[np.intp]:
    """The levels that should just keep the error within bounds; negative if no level would."""
    change = np.floor(-2 / _ORDER * np.log2(_SAFETY * error + 1e-300)).clip(*_LEVEL_CHANGE)
    return np.asarray(np.minimum(levels + change.astype(np.intp), len(_SPANS) - 1))
