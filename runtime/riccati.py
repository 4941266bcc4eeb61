"""The discrete Riccati equation of the sampled linearisation, for either objective."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from optihold.errors import ProblemError
from optihold.runtime.arrays import Array
from optihold.runtime.linear import STABILITY_MARGIN, Linearisation, LinearPeriod, describe_mode


@dataclass(frozen=True, eq=False)
class LQR:
    """The optimal law near the equilibrium: cost xᵀSx and input u = −Kx, in deviations.

    Attributes:
        A, B: the sampled linearisation.
        eigenvalues: those of A − BK.
        S_state: the part of S that the states cost.
    """

    S: Array
    K: Array
    A: Array
    B: Array
    eigenvalues: NDArray[np.complex128]
    S_state: Array

    @property
    def stability_margin(self) -> float:
        """The distance of the slowest closed-loop eigenvalue from the unit circle."""
        return 1 - float(np.abs(self.eigenvalues).max())


def solve_riccati(
    period: LinearPeriod, state_weights: Array, linear: Linearisation, names: Sequence[str]
) -> LQR:
    """The stabilising solution. `state_weights` is the states' part of `period.weights`."""
    states, inputs = linear.state_scale, linear.input_scale
    scaled, n = period.scaled(states, inputs), len(states)
    W = scaled.weights
    try:
        with warnings.catch_warnings(action="ignore", category=linalg.LinAlgWarning):
            S = linalg.solve_discrete_are(scaled.A, scaled.B, W[:n, :n], W[n:, n:], s=W[:n, n:])
        K = _gain(scaled, np.asarray(S, dtype=np.float64))
        modes, vectors = linalg.eig(scaled.A - scaled.B @ K)
    except (linalg.LinAlgError, ValueError) as error:
        raise ProblemError(
            "The Riccati equation has no stabilising solution within rounding: the sampled plant "
            "is very nearly not stabilisable or not detectable. Change h, or the weights."
        ) from error
    slowest = int(np.argmax(np.abs(modes)))
    if abs(modes[slowest]) > 1 - STABILITY_MARGIN:
        raise ProblemError(
            "The optimal linear law has no stability margin: "
            f"{describe_mode(modes[slowest], vectors[:, slowest], names)} is barely stabilisable "
            "or barely detectable. Weight those states more, add an input, or change h."
        )
    for _ in range(2):  # Kleinman's iteration restores the digits that the Schur method lost.
        S = policy_cost(scaled, K)
        K = _gain(scaled, S)
    state_part = LinearPeriod(period.A, period.B, state_weights).scaled(states, inputs)
    unscale = np.outer(states, states)
    arrays = S / unscale, inputs[:, None] * K / states, period.A, period.B, modes
    lqr = LQR(*arrays, policy_cost(state_part, K) / unscale)
    for array in vars(lqr).values():
        array.setflags(write=False)
    return lqr


def _gain(period: LinearPeriod, S: Array) -> Array:
    n, BS = len(S), period.B.T @ S
    W = period.weights
    return np.linalg.solve(W[n:, n:] + BS @ period.B, W[n:, :n] + BS @ period.A).astype(np.float64)


def policy_cost(period: LinearPeriod, K: Array) -> Array:
    """The cost matrix of u = −Kx; not finite if that loop is unstable.

    The series is summed by doubling. Its terms are all semidefinite, so unlike a Schur solver it
    keeps small entries accurate beside large ones.
    """
    closed = period.A - period.B @ K
    both = np.vstack([np.eye(len(closed)), -K])
    total: Array = both.T @ period.weights @ both
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(48):
            total, closed = total + closed.T @ total @ closed, closed @ closed
            if not np.abs(closed).max() > 1e-20:
                return (total + total.T) / 2
    return np.full_like(total, np.inf)
