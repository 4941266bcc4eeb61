"""Radau IIA in three stages: implicit, of order 5 and L-stable, for stiff plants.

The tableau is in Hairer and Wanner, Solving Ordinary Differential Equations II, section IV.5.
"""

from optihold.codegen.integrators.integrator import Integrator

_R = 6**0.5
_B = ((16 - _R) / 36, (16 + _R) / 36, 1 / 9)

INTEGRATOR = Integrator(
    name="radau",
    label="Radau IIA",
    order=5,
    a=(
        ((88 - 7 * _R) / 360, (296 - 169 * _R) / 1800, (-2 + 3 * _R) / 225),
        ((296 + 169 * _R) / 1800, (88 + 7 * _R) / 360, (-2 - 3 * _R) / 225),
        _B,
    ),
    b=_B,
    passes="radau.h",
    implicit=True,
)
