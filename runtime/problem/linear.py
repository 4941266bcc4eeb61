"""A plant near its equilibrium: exact sampling, and whether feedback can work at all.

Each test first scales the states by a measure that changes with their units as they do, so that
its verdict does not depend on the units.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from optihold.base.arrays import Array
from optihold.errors import ProblemError

# A mode that loses less than this share in a period may as well not decay: rounding hides it.
STABILITY_MARGIN = 1e-14
# The same relative to the fastest mode's change, whose rounding the eigenvalues share.
_RELATIVE_MARGIN = 1e-11
# Smaller values accept plants that are nearer to uncontrollable, and to a meaningless LQR.
_RANK_TOLERANCE = 1e-10
# A mode that turns once a period leaves only rounding in the pencil, so its size has this floor.
_TURNED = 1e-3
# No choice of units explains a smaller influence, and scaling by one would overflow.
_NO_INFLUENCE = 1e-100


@dataclass(frozen=True)
class LinearPeriod:
    """x⁺ = A x + B u at the cost (x, u)ᵀ weights (x, u), in deviations.

    `exact_change` is A − I with the digits that A loses when a mode hardly moves in a period.
    """

    A: Array
    B: Array
    weights: Array
    exact_change: Array | None = None

    @property
    def change(self) -> Array:
        """A − I."""
        return self.A - np.eye(len(self.A)) if self.exact_change is None else self.exact_change

    def scaled(self, states: Array, inputs: Array) -> "LinearPeriod":
        """The same in units of `states` and `inputs`."""
        both, rows = np.concatenate([states, inputs]), states[:, None]
        A, change = self.A * states / rows, self.change * states / rows
        return LinearPeriod(A, self.B * inputs / rows, self.weights * np.outer(both, both), change)

    def with_digits_of(self, exact: "LinearPeriod", rounding: float) -> "LinearPeriod":
        """With the diagonal of `exact.change`, where it is within a relative `rounding` of ours."""
        agrees = np.diag(np.abs(np.diag(self.A - exact.A)) <= rounding * np.abs(np.diag(self.A)))
        return replace(self, exact_change=np.where(agrees, exact.change, self.change))


def decay(changes: NDArray[np.complex128]) -> Array:
    """1 − |λ| for the eigenvalues λ = 1 + `changes`, accurate even where it is tiny."""
    return np.asarray(-(2 * changes.real + np.abs(changes) ** 2) / (1 + np.abs(1 + changes)))


def least_decay(changes: NDArray[np.complex128]) -> float:
    """The decay below which one of these modes cannot be told from one that lasts."""
    return max(STABILITY_MARGIN, _RELATIVE_MARGIN * float(np.abs(changes).max(initial=0)))


@dataclass(frozen=True)
class Linearisation:
    """The continuous plant with one period as the unit of time, sampled exactly.

    Attributes:
        state_scale, input_scale: units in which the problem is well balanced.
        driven, observed: how strongly inputs move each state, and how strongly the cost sees it.
    """

    continuous: LinearPeriod
    sampled: LinearPeriod
    state_scale: Array
    input_scale: Array
    driven: Array
    observed: Array


def linearise(
    continuous: LinearPeriod, intersample: bool, sampled: LinearPeriod | None = None
) -> Linearisation:
    """`continuous` holds h·A, h·B and h times the running cost's weights.

    A discrete plant is `sampled` already, and its change in a period stands in for the rate.
    """
    A, n = continuous.A, len(continuous.A)
    input_scale = np.diag(continuous.weights)[n:] ** -0.5
    driven = _influence(A, np.abs(continuous.B) @ input_scale)
    observed = _influence(A.T, np.sqrt(np.diag(continuous.weights)[:n]))
    with np.errstate(divide="ignore", invalid="ignore"):
        choices = [np.sqrt(driven / observed), driven, 1 / observed]
    scale = np.select([(driven > 0) & (observed > 0), driven > 0, observed > 0], choices, 1.0)
    if sampled is not None:
        return Linearisation(continuous, sampled, scale, input_scale, driven, observed)
    sampled = _sample(continuous.scaled(scale, input_scale), intersample)
    if not (np.isfinite(sampled.A).all() and np.isfinite(sampled.weights).all()):
        raise ProblemError("The plant is so unstable that one period overflows. Shorten h.")
    original = sampled.scaled(1 / scale, 1 / input_scale)
    return Linearisation(continuous, original, scale, input_scale, driven, observed)


def _influence(A: Array, source: Array) -> Array:
    """Σ (T|A|)ᵏ T·source, for a time T short enough that it converges. Zero means no path."""
    time = 1 / (2 * np.abs(linalg.eigvals(np.abs(A))).max() + 0.01)
    total = np.zeros_like(source)
    for _ in range(len(A) + 8):
        total = time * (source + np.abs(A) @ total)
    return np.where(total > _NO_INFLUENCE, total, 0)


def _sample(continuous: LinearPeriod, intersample: bool) -> LinearPeriod:
    """Van Loan's block exponential over a short time, then doubling, so stiffness is harmless."""
    n, size = len(continuous.A), len(continuous.weights)
    F = np.zeros((size, size))
    F[:n] = np.hstack([continuous.A, continuous.B])
    doublings = max(0, int(np.ceil(np.log2(np.linalg.norm(F, 1) + 1))))
    norm = np.abs(continuous.weights).max()
    block = np.block([[-F.T, continuous.weights / norm], [np.zeros_like(F), F]])
    exponential = linalg.expm(block / 2.0**doublings)
    flow, short = exponential[size:, size:], F / 2.0**doublings
    integral = norm * flow.T @ exponential[:size, size:]
    # exp(F) − I is F times the corner of this exponential, with no subtraction.
    augmented = np.block([[short, np.eye(size)], [np.zeros((size, 2 * size))]])
    change = short @ linalg.expm(augmented)[:size, size:]
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(doublings):
            integral, change = integral + flow.T @ integral @ flow, 2 * change + change @ change
            flow = np.eye(size) + change
        weights = (integral + integral.T) / 2 if intersample else continuous.weights
    return LinearPeriod(flow[:n, :n], flow[:n, n:], weights, change[:n, :n])


def check_structure(
    linear: Linearisation, names: Sequence[str], h: float, discrete: bool = False
) -> None:
    """Refuse a sampled plant that is not stabilisable, or whose cost misses a lasting mode."""
    n, sampled = len(names), linear.sampled
    hidden = _hidden_mode(sampled.change, sampled.B * linear.input_scale, linear.driven)
    if hidden:
        pushed = linear.continuous.B * linear.input_scale
        by_sampling = not _hidden_mode(linear.continuous.A, pushed, linear.driven, continuous=True)
        remedy = (
            "The continuous plant is stabilisable, but this period hides the mode. Change h."
            if by_sampling and not discrete
            else "Add an input that acts on it. If it is a conserved quantity, such as a "
            "quaternion's norm, eliminate one state by that constraint."
        )
        raise ProblemError(
            f"The plant sampled at h = {h:g} is not stabilisable: no input moves "
            f"{describe_mode(*hidden, names)}. {remedy}"
        )
    # The input can cancel a cross term, so what counts is the cost left at its best value.
    Q, N, R = sampled.weights[:n, :n], sampled.weights[:n, n:], sampled.weights[n:, n:]
    if not linear.continuous.weights[:n, n:].any():  # Then any input costs, and cancels nothing.
        N = np.zeros_like(N)
    unit = linear.input_scale
    cancelling = unit[:, None] * np.linalg.solve(R * np.outer(unit, unit), (N * unit).T)
    seen = np.where(linear.observed > 0, linear.observed, 1.0)
    left = (Q - N @ cancelling) / np.outer(seen, seen)
    levels, directions = np.linalg.eigh((left + left.T) / 2)
    floor = 1e-14 * n * np.abs(np.diag(Q) / seen**2).max()
    outputs = seen[:, None] * directions * np.sqrt(np.where(levels > floor, levels, 0))
    hidden = _hidden_mode((sampled.change - sampled.B @ cancelling).T, outputs, linear.observed)
    if hidden:
        raise ProblemError(
            f"The problem is not detectable: the cost does not see {describe_mode(*hidden, names)}"
            ", so the optimal input would not bring it to rest. Give those states a weight in Q."
        )


def unseen_mode(change: Array, outputs: Array, names: Sequence[str]) -> str | None:
    """A lasting mode of x⁺ − x = change·x that leaves no trace in outputs·x, in words."""
    influence = _influence(change.T, np.abs(outputs).sum(axis=0))
    hidden = _hidden_mode(change.T, outputs.T, influence)
    return hidden and describe_mode(*hidden, names)


def _hidden_mode(
    change: Array, B: Array, influence: Array, *, continuous: bool = False
) -> tuple[complex, NDArray[np.complex128]] | None:
    """The Hautus test: a lasting eigenvalue, and its left eigenvector, that B does not move.

    `change` is A − I, or with `continuous` the continuous-time matrix.
    """
    for group in (influence == 0, influence > 0):
        scale = np.where(influence > 0, influence, 1.0)[group]
        part = change[np.ix_(group, group)] * scale / scale[:, None]
        modes = np.asarray(linalg.eigvals(part) if group.any() else [], np.complex128)
        lasting = (-modes.real if continuous else decay(modes)) < least_decay(modes)
        for mode in modes[lasting & (modes.imag >= 0)]:
            pencil = np.hstack([part - mode * np.eye(len(part)), B[group] / scale[:, None]])
            directions, sizes, _ = np.linalg.svd(pencil, full_matrices=False)
            # Under fast sampling the whole pencil is small.
            size = max(abs(1 + mode), 1) * min(1, max(sizes[0], np.abs(modes).max(), _TURNED))
            if sizes[-1] <= _RANK_TOLERANCE * size or not influence[group].any():
                vector = np.zeros(len(change), dtype=np.complex128)
                vector[group] = directions[:, -1]
                return complex(1 + mode), vector
    return None


def describe_mode(mode: complex, vector: NDArray[np.complex128], names: Sequence[str]) -> str:
    value = (
        f"{mode.real:.6g}" if abs(mode.imag) < 1e-7 else f"{mode.real:.6g} ± {abs(mode.imag):.6g}i"
    )
    share = np.abs(vector) / np.abs(vector).max()
    involved = ", ".join(name for name, part in zip(names, share, strict=True) if part > 0.05)
    return f"the mode with eigenvalue {value} (in {involved})"
