"""SOAP: Adam in the eigenbasis of Shampoo's two-sided preconditioner (Vyas and others, 2024)."""

from collections.abc import Sequence

import numpy as np

from optihold.runtime.laws.families.perceptron import Matrix

# How much of the mean gradient, and of its second moments, a step keeps. More is steadier, and
# slower to follow a change.
_MOMENTUM, _MEMORY = 0.9, 0.98
# Steps between new eigenbases: fewer follow the curvature more closely, at more work.
_REFRESH = 20
# The rate rises over this many steps, while the moments are still rough.
_WARM_UP = 20
# A direction's gradient counts as at least this share of the layer's largest: less amplifies the
# rounding in directions that have none.
_FLOOR = 1e-6


class _Moments:
    """Those of one layer's gradient."""

    def __init__(self, layer: Matrix) -> None:
        self.mean, self.square = np.zeros_like(layer), np.zeros_like(layer)
        self.left, self.right = (np.zeros((size, size)) for size in layer.shape)

    def direction(self, gradient: Matrix, step: int) -> Matrix:
        self.left += (1 - _MEMORY) * (gradient @ gradient.T - self.left)
        self.right += (1 - _MEMORY) * (gradient.T @ gradient - self.right)
        if step % _REFRESH == 1 or step in (3, 8):
            self.rows, self.columns = (
                np.linalg.eigh(each)[1].astype(gradient.dtype) for each in (self.left, self.right)
            )
        self.mean += (1 - _MOMENTUM) * (gradient - self.mean)
        self.square += (1 - _MEMORY) * ((self.rows.T @ gradient @ self.columns) ** 2 - self.square)
        size = np.sqrt(self.square / (1 - _MEMORY**step))
        size += _FLOOR * size.max() + 1e-30
        turned = (self.rows.T @ self.mean @ self.columns / size).clip(-1, 1)
        direction: Matrix = self.rows @ turned @ self.columns.T / (1 - _MOMENTUM**step)
        return direction


class Soap:
    """Changes `layers` in place."""

    def __init__(self, layers: Sequence[Matrix]) -> None:
        self._layers, self._moments, self._steps = layers, [_Moments(it) for it in layers], 0

    def step(self, gradients: Sequence[Matrix], rate: float) -> None:
        """Move each weight by up to about `rate`. A gradient that is not finite is ignored."""
        if not all(np.isfinite(np.vdot(each, each)) for each in gradients):
            return
        self._steps += 1
        rate *= min(self._steps / _WARM_UP, 1)
        for layer, moments, gradient in zip(self._layers, self._moments, gradients, strict=True):
            layer -= rate * moments.direction(gradient, self._steps)
