"""How finely a simulation must follow a plant, and how finely floating point lets it."""

import copy

import numpy as np

from optihold.base.arrays import Array
from optihold.limits import MAX_HORIZON
from optihold.runtime.problem.sampled import SampledProblem

_EPSILON = float(np.finfo(np.float64).eps)
_TINY = float(np.finfo(np.float64).tiny)

# The relative error allowed in a period. Where a time constant has more periods than
# _SHARING_PERIODS they share that much, so faster sampling does not add up more error.
_TOLERANCE = 1e-8
_SHARING_PERIODS = 10
# As a run dies away, errors stay relative to this share of its peak: less would only cost steps.
PEAK_SHARE = 1e-3
# Roundings allowed for in a period besides one for each step. Fewer would pass for truncation.
_SPARE_ROUNDINGS = 8
# A mode that needs more periods than this for a time constant cannot be followed to rest.
_LONGEST_TIME_CONSTANT = MAX_HORIZON / 20

# Deviations that probe for rounding, in units of `state_scale`: wide enough for any unit of cost.
_PROBES = np.logspace(-48, 16, 129)
# Where the flow is this near to its linearisation, neither rounding nor curvature rules.
_LINEAR_MISFIT = 1e-5
# The same for a cost and its quadratic part, which then stands in for it: so, nearer.
_QUADRATIC_MISFIT = 1e-7


class Resolution:
    """The scales of one run. All change with the units of the states, time and cost as they do.

    Attributes:
        time_constant: in periods, of the slowest mode of the LQR loop that a run can outlast.
        tolerance: the relative error allowed in one period.
        peak: each state's largest deviation so far, in units of `state_scale`.
    """

    def __init__(self, problem: SampledProblem) -> None:
        lqr, (A, B, K) = problem.lqr, _without_memory(problem)
        constants = np.sort(1 / (1 - np.abs(lqr.eigenvalues)))
        self.time_constant = float(
            constants[constants <= _LONGEST_TIME_CONSTANT].max(initial=constants[0])
        )
        self.tolerance = _TOLERANCE * min(1, _SHARING_PERIODS / self.time_constant)
        self.peak = np.zeros(problem.n)
        self._x_eq, self._scale = problem.x_eq, problem.state_scale
        self._costly = np.diag(lqr.S)[: problem.n] > 0
        self._loop, self._hidden = (np.abs(A), np.abs(B), np.abs(K)), _hidden_rounding(problem)
        self._rounding = self._rounding_at(problem)

    def _rounding_at(self, problem: SampledProblem) -> Array:
        (A, B, K), x = self._loop, np.abs(problem.x_eq)
        carried = A @ x + B @ (np.abs(problem.u_eq) + K @ x)
        return np.asarray(_SPARE_ROUNDINGS * (_EPSILON * carried + self._hidden + _TINY))

    def about(self, problem: SampledProblem) -> "Resolution":
        """The same scales about the equilibrium of another plant."""
        moved = copy.copy(self)
        moved._x_eq = problem.x_eq
        moved._rounding = np.maximum(self._rounding, self._rounding_at(problem))
        return moved

    def deviations(self, x: Array) -> Array:
        """How far states are from the equilibrium, in units of `state_scale`."""
        return np.abs(x - self._x_eq) / self._scale

    def visit(self, states: Array) -> None:
        """Take rows of states into the peak."""
        self.peak = np.maximum(self.peak, self.deviations(states).max(axis=0))

    def sizes(self, x: Array) -> Array:
        """What an error in each state is relative to, in the user's units."""
        own = np.maximum(self.deviations(x), PEAK_SHARE * self.peak)
        shared = own.max(axis=-1, keepdims=True, where=self._costly, initial=0)
        return np.asarray(np.maximum(own, shared) * self._scale + _TINY)

    def rounding(self, x: Array, steps: int) -> Array:
        """What rounding alone may change in each state, in a period of `steps` that ends at x."""
        return np.asarray(self._rounding + (steps + _SPARE_ROUNDINGS) * _EPSILON * np.abs(x))

    def errors(self, ends: Array, others: Array, steps: int) -> Array:
        """The relative difference of rows of states beyond rounding; NaN if any is not finite."""
        change = np.maximum(np.abs(ends - others) - self.rounding(ends, steps), 0)
        return np.asarray((change / self.sizes(ends)).max(axis=-1))


def quadratic_range(problem: SampledProblem) -> Array:
    """The deviations of (x, u) within which a cost's quadratic part is the more accurate.

    A formula such as 1 - cos(x) rounds to nothing there. They are zero if that is not seen.
    """
    scale, K = problem.state_scale, _without_memory(problem)[2]
    reach = np.concatenate([scale, np.abs(K) @ scale])
    directions = np.random.default_rng(0).uniform(-1, 1, (4, len(reach)))
    centre = np.concatenate([problem.x_eq, problem.u_eq])
    Z = centre + np.multiply.outer(_PROBES, np.vstack([directions, -directions]) * reach)
    Z = Z.reshape(-1, len(reach))
    with np.errstate(all="ignore"):
        costs = problem.with_objective(False).with_steps(1).advance(*np.split(Z, [problem.n], 1))
        squares = problem.h * np.sum((Z - centre) @ problem.weights * (Z - centre), axis=1)
        misfit = np.abs(costs.cost / squares - 1).reshape(len(_PROBES), -1).max(axis=1)
    agreeing = _PROBES[misfit < _QUADRATIC_MISFIT]
    return np.asarray(reach * (agreeing[0] if len(agreeing) else 0.0))


def _without_memory(problem: SampledProblem) -> tuple[Array, Array, Array]:
    """A and B of the plant under an input held for the whole period, and LQR's gain on it."""
    n, lqr = problem.n, problem.lqr
    B = lqr.B[:n] + lqr.A[:n, n:] if problem.remembers_input else lqr.B
    return lqr.A[:n, :n], B, lqr.K[:, :n]


def _hidden_rounding(problem: SampledProblem) -> Array:
    """The rounding of a period that the coordinates do not show, as in exp(x) - 1 near zero.

    It is what the flow differs by from its linearisation, at deviations too small to agree.
    """
    n, (A, B, K), scale = problem.n, _without_memory(problem), problem.state_scale
    found = np.zeros(n)
    for direction in np.random.default_rng(0).standard_normal((2, n)):
        X = problem.x_eq + np.outer(_PROBES, direction * scale)
        d = X - problem.x_eq
        e = -d @ K.T
        with np.errstate(all="ignore"):
            move = d @ (A - np.eye(n)).T + e @ B.T
            misfit = np.abs(problem.advance(X, problem.u_eq + e).x - X - move)
            linear = (misfit / scale).max(axis=1) < _LINEAR_MISFIT * np.abs(move / scale).max(1)
        # A jump in an otherwise linear plant also fades with distance, but it is not rounding.
        if linear.any() and (problem.kernels.module.SMOOTH or not linear[-1]):
            found = np.fmax(found, misfit[: int(np.argmax(linear)) + 1].max(axis=0))
    return found
