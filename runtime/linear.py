"""A plant near its equilibrium: exact sampling, and whether feedback can work at all.

Each test first scales the states by a measure that changes with their units as they do, so that
its verdict does not depend on the units.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from optihold.errors import ProblemError
from optihold.runtime.arrays import Array

# A mode this close to the unit circle counts as not decaying.
STABILITY_MARGIN = 1e-8
_RANK_TOLERANCE = 1e-10


@dataclass(frozen=True)
class LinearPeriod:
    """x⁺ = A x + B u at the cost (x, u)ᵀ weights (x, u), in deviations."""

    A: Array
    B: Array
    weights: Array

    def scaled(self, states: Array, inputs: Array) -> "LinearPeriod":
        """The same in units of `states` and `inputs`."""
        both = np.concatenate([states, inputs])
        rows = states[:, None]
        return LinearPeriod(
            self.A * states / rows, self.B * inputs / rows, self.weights * np.outer(both, both)
        )


@dataclass(frozen=True)
class Linearisation:
    """The continuous plant with one period as the unit of time, sampled exactly.

    Attributes:
        state_scale, input_scale: units in which the problem is well balanced.
        reach, sight: how strongly inputs move each state, and how strongly the cost sees it.
    """

    continuous: LinearPeriod
    sampled: LinearPeriod
    state_scale: Array
    input_scale: Array
    reach: Array
    sight: Array


def linearise(continuous: LinearPeriod, intersample: bool) -> Linearisation:
    """`continuous` holds h·A, h·B and h times the running cost's weights."""
    A, n = continuous.A, len(continuous.A)
    input_scale = np.diag(continuous.weights)[n:] ** -0.5
    reach = _influence(A, np.abs(continuous.B) @ input_scale)
    sight = _influence(A.T, np.sqrt(np.diag(continuous.weights)[:n]))
    with np.errstate(divide="ignore", invalid="ignore"):
        choices = [np.sqrt(reach / sight), reach, 1 / sight]
    scale = np.select([(reach > 0) & (sight > 0), reach > 0, sight > 0], choices, 1.0)
    sampled = _sample(continuous.scaled(scale, input_scale), intersample)
    if not (np.isfinite(sampled.A).all() and np.isfinite(sampled.weights).all()):
        raise ProblemError("The plant is so unstable that one period overflows. Shorten h.")
    original = sampled.scaled(1 / scale, 1 / input_scale)
    return Linearisation(continuous, original, scale, input_scale, reach, sight)


def _influence(A: Array, source: Array) -> Array:
    """Σ (T|A|)ᵏ T·source, for a time T short enough that it converges. Zero means no path."""
    time = 1 / (2 * np.abs(linalg.eigvals(np.abs(A))).max() + 0.01)
    total = np.zeros_like(source)
    for _ in range(len(A) + 8):
        total = time * (source + np.abs(A) @ total)
    return total


def _sample(continuous: LinearPeriod, intersample: bool) -> LinearPeriod:
    """Van Loan's block exponential over a short time, then doubling, so stiffness is harmless."""
    n, size = len(continuous.A), len(continuous.weights)
    F = np.zeros((size, size))
    F[:n] = np.hstack([continuous.A, continuous.B])
    doublings = max(0, int(np.ceil(np.log2(np.linalg.norm(F, 1) + 1))))
    norm = np.abs(continuous.weights).max()
    block = np.block([[-F.T, continuous.weights / norm], [np.zeros_like(F), F]])
    exponential = linalg.expm(block / 2.0**doublings)
    flow = exponential[size:, size:]
    integral = norm * flow.T @ exponential[:size, size:]
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(doublings):
            integral, flow = integral + flow.T @ integral @ flow, flow @ flow
        weights = (integral + integral.T) / 2 if intersample else continuous.weights
    return LinearPeriod(flow[:n, :n], flow[:n, n:], weights)


def check_structure(linear: Linearisation, names: Sequence[str], h: float) -> None:
    """Refuse a sampled plant that is not stabilisable, or whose cost misses a lasting mode."""
    n, sampled = len(names), linear.sampled
    hidden = _hidden_mode(sampled.A, sampled.B * linear.input_scale, linear.reach)
    if hidden:
        shifted = linear.continuous.A + np.eye(n)
        pushed = linear.continuous.B * linear.input_scale
        by_sampling = _hidden_mode(shifted, pushed, linear.reach, continuous=True) is None
        remedy = (
            "The continuous plant is stabilisable, but this period hides the mode. Change h."
            if by_sampling
            else "Add an input that acts on it. If it is a conserved quantity, such as a "
            "quaternion's norm, eliminate one state by that constraint."
        )
        raise ProblemError(
            f"The plant sampled at h = {h:g} is not stabilisable: no input moves "
            f"{describe_mode(*hidden, names)}. {remedy}"
        )
    # The input can cancel a cross term, so what counts is the cost left at its best value.
    Q, N, R = sampled.weights[:n, :n], sampled.weights[:n, n:], sampled.weights[n:, n:]
    unit = linear.input_scale
    cancelling = unit[:, None] * np.linalg.solve(R * np.outer(unit, unit), (N * unit).T)
    seen = np.where(linear.sight > 0, linear.sight, 1.0)
    left = (Q - N @ cancelling) / np.outer(seen, seen)
    levels, directions = np.linalg.eigh((left + left.T) / 2)
    floor = 1e-14 * n * np.abs(np.diag(Q) / seen**2).max()
    outputs = seen[:, None] * directions * np.sqrt(np.where(levels > floor, levels, 0))
    hidden = _hidden_mode((sampled.A - sampled.B @ cancelling).T, outputs, linear.sight)
    if hidden:
        raise ProblemError(
            f"The problem is not detectable: the cost does not see {describe_mode(*hidden, names)}"
            ", so the optimal input would not bring it to rest. Give those states a weight in Q."
        )


def _hidden_mode(
    A: Array, B: Array, influence: Array, *, continuous: bool = False
) -> tuple[complex, NDArray[np.complex128]] | None:
    """The Hautus test: a lasting eigenvalue, and its left eigenvector, that B does not move.

    With `continuous`, A is I plus the continuous-time matrix.
    """
    for group in (influence == 0, influence > 0):
        scale = np.where(influence > 0, influence, 1.0)[group]
        part = A[np.ix_(group, group)] * scale / scale[:, None]
        for mode in linalg.eigvals(part) if group.any() else ():
            if (mode.real if continuous else abs(mode)) < 1 - STABILITY_MARGIN or mode.imag < 0:
                continue
            pencil = np.hstack([part - mode * np.eye(len(part)), B[group] / scale[:, None]])
            directions, sizes, _ = np.linalg.svd(pencil, full_matrices=False)
            if sizes[-1] <= _RANK_TOLERANCE * max(abs(mode), 1) or not influence[group].any():
                vector = np.zeros(len(A), dtype=np.complex128)
                vector[group] = directions[:, -1]
                return complex(mode), vector
    return None


def describe_mode(mode: complex, vector: NDArray[np.complex128], names: Sequence[str]) -> str:
    value = (
        f"{mode.real:.6g}" if abs(mode.imag) < 1e-7 else f"{mode.real:.6g} ± {abs(mode.imag):.6g}i"
    )
    share = np.abs(vector) / np.abs(vector).max()
    involved = ", ".join(name for name, part in zip(names, share, strict=True) if part > 0.05)
    return f"the mode with eigenvalue {value} (in {involved})"
