"""Samples of the optimal law and of its value, in the form in which every family fits them."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from optihold.base.arrays import Array
from optihold.runtime.design.nodes import JUMP, Nodes
from optihold.runtime.design.work import Work, of_fit
from optihold.runtime.laws.families.correction import Correction, Family
from optihold.runtime.laws.families.fit_data import LEAST_NODES, Frame, Indices, Optima, Targets
from optihold.runtime.laws.law import Law, quadratic

# A frame is this much wider than the data: more extrapolates farther before it holds the value.
_FRAME_MARGIN = 0.1
# Just past a bound, by this share of its distance from the equilibrium, an input is still fitted
# as if it were free. More keeps the kink farther from the fit, and fits inputs that are never used.
_PAST_BOUND = 0.1
# Nodes are drawn by weight times this power of V: a higher one neglects the equilibrium.
_VALUE_POWER = 0.75
# A state that moves by under this share of its size never moved. Its extent is then this share of
# the deviation that would cost as much as the dearest node: more extrapolates farther along it.
_STILL, _STILL_EXTENT = 1e-12, 1e-3
# In the metric, the least variance of a direction beside the mean, and the weight of directions in
# which the correction changes. Less of the first and more of the second stretch it further.
_LEAST_VARIANCE, _GRADIENT_EMPHASIS = 0.01, 3
# V's error is relative down to this share of a usual start's cost: less favours the equilibrium.
_VALUE_FLOOR = 0.02
# A start is so many times likelier to be drawn for V, which is judged there, than a later node.
_START_IMPORTANCE = 10.0
# A law that is too large is fitted again at this share of the size that would just fit. Less takes
# fewer fits, and leaves flash unused.
_SHRINKING = 0.97
# Keeps the threshold of a jump above zero, in single precision too, for an input that is unused.
_LEAST_INPUT = 1e-30


class Fitter:
    """The `FitData` of the difference between the optimal law and `base`, the LQR law."""

    lowest_degree = 2

    def __init__(self, base: Law, nodes: Nodes, work: Work) -> None:
        self.base, self.n, self.outputs, self._work = base, base.n, base.m, work
        self._nodes = nodes[np.flatnonzero((nodes.weight > 0) & (nodes.value > 0))]

    def __len__(self) -> int:
        return len(self._nodes)

    def fit(self, family: Family, capacity: int) -> Correction:
        """The family's fit, charged to the budget."""
        correction = family.fit(self, capacity)
        self._work.done += of_fit(family, correction.size, self.n, self.outputs)
        return correction

    def law_within(
        self, family: Family, capacity: int, max_bytes: float, *, may_shrink: bool
    ) -> Law:
        """The law with that fit, or with a smaller one if that takes too much flash.

        It is the caller's to check that the result fits.
        """
        while True:
            law = replace(self.base, correction=self.fit(family, capacity))
            if max_bytes == math.inf or not may_shrink or (size := law.flash_bytes()) <= max_bytes:
                return law
            capacity = int(_SHRINKING * min(capacity, law.correction.capacity) * max_bytes / size)
            if family.capacity_keyword != "size" or capacity < family.least_capacity:
                return law

    @property
    def period(self) -> Indices:
        return self._nodes.period

    def draw(self, count: int, frame: Frame, emphasis: Array | float = 1.0) -> Targets:
        nodes = self._nodes.thinned(count, emphasis * self._importance)
        values, gradients, side = self._wanted(nodes, np.asarray(np.linalg.inv(frame.transform)))
        pinned = np.flatnonzero(nodes.pinned)
        return Targets(
            z=nodes.dx,
            y=frame(nodes.dx),
            values=values,
            gradients=gradients,
            side=side,
            weight=nodes.weight,
            pinned=pinned[np.argsort(nodes.period[pinned], kind="stable")],
            jump=self._jump(nodes),
        )

    def optima(self, count: int, frame: Frame) -> Optima:
        """These nodes have no second derivatives, so LQR's ∇²V stands in, and equal curvatures."""
        nodes = self._nodes.thinned(count, self._importance)
        curvature = np.tile(2 * nodes.value.mean() / self._jump(nodes) ** 2, (len(nodes), 1))
        return self._as_optima(
            nodes, frame, np.tile(2 * self.base.S, (len(nodes), 1, 1)), curvature
        )

    def _as_optima(self, nodes: Nodes, frame: Frame, hessian: Array, curvature: Array) -> Optima:
        dz_dy = np.asarray(np.linalg.inv(frame.transform), np.float64)
        values, gradients, side = self._wanted(nodes, dz_dy)
        return Optima(
            y=frame(nodes.dx),
            values=values,
            gradients=gradients,
            side=side,
            cost=nodes.value,
            costate=nodes.costate @ dz_dy,
            hessian=dz_dy.T @ hessian @ dz_dy,
            weight=nodes.weight,
            curvature=curvature,
            rival=np.zeros(len(nodes), dtype=bool),
        )

    def frame_with(self, transform: Array) -> Frame:
        """The frame with this transform that holds all the nodes."""
        return _frame_about(self._nodes.dx, transform)

    def _jump(self, nodes: Nodes) -> Array:
        u = nodes.u.clip(self.base.lower, self.base.upper)
        return np.asarray(JUMP * np.maximum(abs(u - self.base.u_eq).mean(axis=0), _LEAST_INPUT))

    @cached_property
    def _importance(self) -> Array:
        return self._nodes.weight * self._nodes.value**_VALUE_POWER

    def _wanted(self, nodes: Nodes, dz_dy: Array) -> tuple[Array, Array, Array]:
        """Values, gradients and sides, as in `Targets`."""
        base = self.base
        room = np.minimum(base.upper - base.u_eq, base.u_eq - base.lower)
        margin = _PAST_BOUND * np.where(np.isfinite(room), room, 0)
        u = np.clip(nodes.u, base.lower - margin, base.upper + margin)
        side = np.sign(nodes.u - u)
        gain = np.where(side[..., None] == 0, nodes.gain, 0)
        return u - base.u_eq + nodes.dx @ base.K.T, (gain + base.K) @ dz_dy, side

    @cached_property
    def scaled_frame(self) -> Frame:
        z = self._nodes.dx
        seen = np.diag(self.base.S)
        unit = np.sqrt(np.divide(self._nodes.value.max(), seen, np.ones_like(seen), where=seen > 0))
        extent = abs(z).max(axis=0)
        still = extent <= _STILL * abs(self.base.x_eq)
        scale = np.diag(1 / np.where(still, _STILL_EXTENT * unit, extent))
        return _frame_about(z, scale)

    @cached_property
    def metric_frame(self) -> Frame:
        scaled = self.scaled_frame
        targets = self.draw(LEAST_NODES, scaled)
        n = self.base.n
        size = np.linalg.norm(targets.gradients, axis=2, keepdims=True)
        rows = (targets.gradients / (size + np.median(size, axis=0) + 1e-300)).reshape(-1, n)
        moments = rows.T @ rows
        spread, axes = np.linalg.eigh(targets.y.T @ targets.y)
        thinness = (axes / (spread / spread.mean() + _LEAST_VARIANCE)) @ axes.T
        metric = (
            np.eye(n) + thinness + _GRADIENT_EMPHASIS * n * moments / (np.trace(moments) + 1e-300)
        )
        transform = np.linalg.cholesky(metric).T @ scaled.transform
        return _frame_about(self._nodes.dx, transform / abs(self._nodes.dx @ transform.T).max())


class ValueFitter(Fitter):
    """That of the difference between V and the LQR cost zᵀSz, for a small relative error."""

    lowest_degree = 3  # V has the curvature of zᵀSz at the equilibrium.

    def __init__(self, base: Law, nodes: Nodes, work: Work) -> None:
        super().__init__(base, nodes, work)
        self.outputs, value = 1, self._nodes.value
        floor = _VALUE_FLOOR * np.median(value[self._nodes.period == self._nodes.period.min()])
        self._nodes = replace(self._nodes, weight=1 / (value + floor) ** 2)

    @cached_property
    def _importance(self) -> Array:
        return np.where(self._nodes.period == 0, _START_IMPORTANCE, 1.0)

    def _jump(self, nodes: Nodes) -> Array:
        return np.array([nodes.value.max()])  # V has kinks where the law jumps, and no more.

    def _wanted(self, nodes: Nodes, dz_dy: Array) -> tuple[Array, Array, Array]:
        S = self.base.S
        values, gradients = nodes.value - quadratic(nodes.dx, S), nodes.costate - 2 * nodes.dx @ S
        return values[:, None], (gradients @ dz_dy)[:, None], np.zeros((len(nodes), 1))


def _frame_about(z: Array, transform: Array) -> Frame:
    y = z @ transform.T
    low, high = y.min(axis=0, initial=0), y.max(axis=0, initial=0)
    margin = _FRAME_MARGIN * np.where(high > low, high - low, 1) / 2
    return Frame(transform, low - margin, high + margin)
