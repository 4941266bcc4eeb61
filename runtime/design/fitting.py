"""From samples of the optimal law to a correction of a given family and size."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from optihold.base.arrays import Array
from optihold.runtime.design.nodes import JUMP, Nodes
from optihold.runtime.design.work import Work, of_fit
from optihold.runtime.laws.families.correction import Correction, Frame
from optihold.runtime.laws.families.least_squares import Basis, Targets, fit_coefficients
from optihold.runtime.laws.families.mls import MovingLeastSquares
from optihold.runtime.laws.families.polynomial import Polynomial, polynomial_basis, term_count
from optihold.runtime.laws.families.rbf import Radial, RadialBasis
from optihold.runtime.laws.law import Law, quadratic

_FRAME_MARGIN = 0.1
_NODES_PER_TERM, _LEAST_NODES = 8, 3000
_SPARE_NEIGHBOURS = 8
# A radial function is this many times wider than the gap to its neighbours.
_WIDTH = 5.0
# Just past a bound, by this share of its distance from the equilibrium, an input is still fitted
# as if it were free, so that the fit never sees the kink.
_PAST_BOUND = 0.1


class Fitter:
    """Fits the difference between the optimal law and `base`, the LQR law."""

    def __init__(self, base: Law, nodes: Nodes, work: Work) -> None:
        self.base, self._work = base, work
        self._nodes = nodes[np.flatnonzero((nodes.weight > 0) & (nodes.value > 0))]

    @property
    def _outputs(self) -> int:
        return self.base.m

    def __len__(self) -> int:
        return len(self._nodes)

    def fit(self, family: str, size: int) -> Correction:
        """A polynomial of degree `size`, or `size` centres or nodes."""
        fit = {"polynomial": self._polynomial, "rbf": self._radial, "mls": self._moving}[family]
        correction = fit(size)
        self._work.done += of_fit(family, correction.size, self.base.n, self._outputs)
        return correction

    def _polynomial(self, degree: int) -> Correction:
        if degree == 1:
            return self.base.correction
        basis, frame = polynomial_basis(self.base.n, degree), self._plain_frame
        return Polynomial(frame, degree, self._coefficients(basis, frame))

    def _radial(self, size: int) -> Correction:
        frame = self._metric_frame
        pool = self._nodes.thinned(max(5 * size, _LEAST_NODES), self._importance)
        centres = frame(pool.dx[self._spread(pool, size)])
        rank = min(self.base.n + 1, len(centres))
        spacing = np.asarray(KDTree(centres).query(centres, k=[rank])[0])[:, 0]
        sharpness = 1 / (_WIDTH * np.where(spacing > 0, spacing, 1)) ** 2
        coefficients = self._coefficients(RadialBasis(centres, sharpness), frame)
        return Radial(frame, centres, sharpness, coefficients)

    def _moving(self, size: int) -> Correction:
        """Start from evenly spread nodes, then add in stages those that are predicted worst."""
        # Nodes near the starts are scarce, and they alone lie close to a jump.
        early = 1 + 20 / (1 + self._nodes.period)
        frame, pool = self._metric_frame, self._nodes.thinned(8 * size, early * self._importance)
        targets, jump = self._targets(pool, frame), self._jump(pool)
        pinned = np.flatnonzero(pool.pinned)
        pinned = pinned[np.argsort(pool.period[pinned], kind="stable")[: size // 4]]
        even = min(size - 1 - len(pinned), max(size // 4, 200))
        rows = np.union1d(pinned, self._spread(pool, even))
        for count in np.geomspace(len(rows), size - 1, 6).round().astype(int)[1:]:
            errors = _errors(_interpolant(frame, targets, rows, jump)(pool.dx), targets, jump)
            errors[rows] = 0
            # By lot, since the very worst nodes crowd together and one of them would do.
            lots = np.random.default_rng(0).exponential(size=len(errors))
            worst = np.argsort(-(errors**1.5) / lots, kind="stable")[: count - len(rows)]
            rows = np.concatenate([rows, worst[errors[worst] > 0]])
        return _interpolant(frame, targets, rows, jump)

    def _jump(self, nodes: Nodes) -> Array:
        """For each output, the least misfit between two nodes that counts as a jump."""
        u = nodes.u.clip(self.base.lower, self.base.upper)
        return np.asarray(JUMP * np.maximum(abs(u - self.base.u_eq).mean(axis=0), 1e-30))

    def _coefficients(self, basis: Basis, frame: Frame) -> Array:
        count = max(_NODES_PER_TERM * basis.size, _LEAST_NODES)
        targets = self._targets(self._nodes.thinned(count, self._importance), frame)
        return fit_coefficients(basis, targets)

    @cached_property
    def _importance(self) -> Array:
        return self._nodes.weight * self._nodes.value**0.75

    def _spread(self, pool: Nodes, count: int) -> NDArray[np.intp]:
        """Rows of `pool` that keep apart, and lie closer together where more cost is at stake."""
        stride = max(len(pool) // max(5 * count, _LEAST_NODES), 1)
        return stride * _farthest_first(self._metric_frame(pool.dx[::stride]), count)

    def _targets(self, nodes: Nodes, frame: Frame) -> Targets:
        base = self.base
        room = np.minimum(base.upper - base.u_eq, base.u_eq - base.lower)
        margin = _PAST_BOUND * np.where(np.isfinite(room), room, 0)
        u = np.clip(nodes.u, base.lower - margin, base.upper + margin)
        side = np.sign(nodes.u - u)
        gain = np.where(side[..., None] == 0, nodes.gain, 0)
        return Targets(
            y=frame(nodes.dx),
            values=u - base.u_eq + nodes.dx @ base.K.T,
            gradients=(gain + base.K) @ np.linalg.inv(frame.transform),
            side=side,
            weight=nodes.weight,
        )

    @cached_property
    def _plain_frame(self) -> Frame:
        z = self._nodes.dx
        # A state that never moved gets a small extent, in its own units.
        seen = np.diag(self.base.S)
        unit = np.sqrt(np.divide(self._nodes.value.max(), seen, np.ones_like(seen), where=seen > 0))
        extent = abs(z).max(axis=0)
        still = extent <= 1e-12 * abs(self.base.x_eq)
        scale = np.diag(1 / np.where(still, 1e-3 * unit, extent))
        return _frame_about(z, scale)

    @cached_property
    def _metric_frame(self) -> Frame:
        """Distances that count most where the correction changes fast or the data lie thin."""
        plain = self._plain_frame
        targets = self._targets(self._nodes.thinned(_LEAST_NODES, self._importance), plain)
        n = self.base.n
        size = np.linalg.norm(targets.gradients, axis=2, keepdims=True)
        rows = (targets.gradients / (size + np.median(size, axis=0) + 1e-300)).reshape(-1, n)
        moments = rows.T @ rows
        spread, axes = np.linalg.eigh(targets.y.T @ targets.y)
        thinness = (axes / (spread / spread.mean() + 0.01)) @ axes.T
        metric = np.eye(n) + thinness + 3 * n * moments / (np.trace(moments) + 1e-300)
        transform = np.linalg.cholesky(metric).T @ plain.transform
        return _frame_about(self._nodes.dx, transform / abs(self._nodes.dx @ transform.T).max())


class ValueFitter(Fitter):
    """Fits the difference between V and the LQR cost zᵀSz, for a small relative error."""

    def __init__(self, base: Law, nodes: Nodes, work: Work) -> None:
        super().__init__(base, nodes, work)
        value = self._nodes.value
        floor = 0.02 * np.median(value[self._nodes.period == self._nodes.period.min()])
        self._nodes = replace(self._nodes, weight=1 / (value + floor) ** 2)

    @cached_property
    def _importance(self) -> Array:
        return np.where(self._nodes.period == 0, 10.0, 1.0)

    @property
    def _outputs(self) -> int:
        return 1

    def _jump(self, nodes: Nodes) -> Array:
        return np.array([nodes.value.max()])  # V has kinks where the law jumps, and no more.

    def _polynomial(self, degree: int) -> Correction:
        """With no quadratic terms, so that V has the curvature of zᵀSz at the equilibrium."""
        n, frame = self.base.n, self._plain_frame
        basis = _LaterTerms(polynomial_basis(n, degree), term_count(n, 2))
        fitted = self._coefficients(basis, frame)
        return Polynomial(frame, degree, np.vstack([np.zeros((term_count(n, 2), 1)), fitted]))

    def _targets(self, nodes: Nodes, frame: Frame) -> Targets:
        S = self.base.S
        return Targets(
            y=frame(nodes.dx),
            values=(nodes.value - quadratic(nodes.dx, S))[:, None],
            gradients=((nodes.costate - 2 * nodes.dx @ S) @ np.linalg.inv(frame.transform))[
                :, None
            ],
            side=np.zeros((len(nodes), 1)),
            weight=nodes.weight,
        )


class _LaterTerms:
    """A basis without its first few functions."""

    def __init__(self, basis: Basis, skipped: int) -> None:
        self._basis, self._skipped, self.size = basis, skipped, basis.size - skipped

    def values(self, y: Array) -> Array:
        return self._basis.values(y)[self._skipped :]

    def slopes(self, y: Array, directions: Array) -> Array:
        return self._basis.slopes(y, directions)[self._skipped :]


def _interpolant(
    frame: Frame, targets: Targets, rows: NDArray[np.intp], jump: Array
) -> MovingLeastSquares:
    nodes, values, gradients = (
        np.concatenate([np.zeros_like(part[:1]), part[rows]])  # The equilibrium comes first.
        for part in (targets.y, targets.values, targets.gradients)
    )
    neighbours = min(nodes.shape[1] + _SPARE_NEIGHBOURS, len(nodes))
    return MovingLeastSquares(frame, neighbours, nodes, values, gradients, jump)


def _errors(predicted: Array, targets: Targets, scale: Array) -> Array:
    """Each node's weighted error. Going deeper into saturation is no error."""
    errors = predicted - targets.values
    errors[errors * targets.side > 0] = 0
    return np.asarray(np.sqrt(targets.weight) * np.linalg.norm(errors / scale, axis=1))


def _frame_about(z: Array, transform: Array) -> Frame:
    y = z @ transform.T
    low, high = y.min(axis=0, initial=0), y.max(axis=0, initial=0)
    margin = _FRAME_MARGIN * np.where(high > low, high - low, 1) / 2
    return Frame(transform, low - margin, high + margin)


def _farthest_first(y: Array, count: int) -> NDArray[np.intp]:
    """Rows that are each the farthest from the origin and the rows before, for their density."""
    rank = min(8, len(y))
    crowding = (np.asarray(KDTree(y).query(y, k=[rank], eps=1)[0])[:, 0] + 1e-3) ** -0.5
    square, columns = (y**2).sum(axis=1), np.ascontiguousarray(-2 * y.T)
    gap = square * crowding
    rows: list[int] = []
    while len(rows) < count and gap[row := int(gap.argmax())] > 1e-12 * crowding[row]:
        rows.append(row)
        np.minimum(gap, (y[row] @ columns + square + square[row]) * crowding, out=gap)
    return np.array(rows or [0])
