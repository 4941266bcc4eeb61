"""The problems of a schedule, and their equilibria and LQR laws as series in the parameters."""

import itertools
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from optihold.base.arrays import Array
from optihold.errors import OptiholdWarning, ProblemError
from optihold.runtime.design.schedule_interpolation import approximate
from optihold.runtime.laws.chebyshev import Series
from optihold.runtime.laws.families.polynomial import Polynomial
from optihold.runtime.laws.fixing import centred_at
from optihold.runtime.laws.law import Law, lqr_law
from optihold.runtime.laws.regions import Box, Region
from optihold.runtime.laws.schedule import Schedule
from optihold.runtime.problem.sampled import SampledProblem

# Relative errors aimed at, and the most points spent on each. The equilibrium's error is an offset;
# that of K costs only its square. Tighter ones take more points, and more flash.
_EQUILIBRIUM_ERROR, _EQUILIBRIUM_POINTS = 1e-12, 1500
_LQR_ERROR, _COMPACT_LQR_ERROR, _LQR_POINTS = 1e-5, 1e-3, 300
# An equilibrium that is off by more than the first earns a warning. Beyond the second, or a gain
# beyond the third, the dependence is taken to be out of a series' reach.
_NOTICED_OFFSET, _REFUSED_OFFSET, _REFUSED_GAIN = 1e-9, 1e-2, 0.1
# With more parameters than this, the corners of their box are too many to visit.
_MOST_CORNERED = 3
# The measured work of posing the problem at one value, in the units of work.py.
SET_UP_WORK = 0.02


@dataclass(frozen=True, eq=False)
class Variants:
    """A problem as a function of some of its parameters, with `posed` at the `defaults`.

    Attributes:
        equilibrium: gives (x_eq, u_eq) in one array. It is far cheaper than a problem.
        problem: takes the values, and a step count or None for the user's own choice.
    """

    posed: SampledProblem
    names: tuple[str, ...]
    ranges: Box
    defaults: Array
    equilibrium: Callable[[Array], Array]
    problem: Callable[[Array, int | None], SampledProblem]

    def unscaled(self, scaled: Array) -> Array:
        lower, upper = self.ranges.lower, self.ranges.upper
        return np.asarray((((1 - scaled) * lower + (1 + scaled) * upper) / 2).clip(lower, upper))

    @property
    def corners(self) -> Array:
        """Those of the ranges' box; of a box of many dimensions, two opposite ones."""
        ends = np.array([self.ranges.lower, self.ranges.upper])
        return np.array([*itertools.product(*ends.T)]) if len(ends.T) <= _MOST_CORNERED else ends

    def spread(self, count: int, seed: int) -> Array:
        """The corners, and then evenly spread values."""
        return np.vstack([self.corners, self.ranges.cover(count, seed)])[:count]


def scheduled_lqr(variants: Variants, region: Region, *, is_compact: bool = False) -> Law:
    """For every value of the parameters, the clipped LQR law about its own equilibrium."""
    posed, law = variants.posed, lqr_law(variants.posed)
    of_states = np.maximum(abs(region.lower - posed.x_eq), abs(region.upper - posed.x_eq))
    size = float((of_states / posed.state_scale).max()) or 1.0  # The root of a far start's cost.
    of_states = np.where(of_states > 0, of_states, size * posed.state_scale)
    of_inputs = np.maximum(abs(law.K[:, : law.n]) @ of_states, 1e-3 * size * posed.input_scale)
    equilibrium = _equilibrium(variants, np.append(of_states, of_inputs))
    extent = np.concatenate([of_states, *[of_inputs] * law.memory])
    ranges, gain_scale = variants.ranges, np.outer(of_inputs, 1 / extent)
    schedule = Schedule(
        variants.names,
        np.array(ranges.lower),
        np.array(ranges.upper),
        variants.defaults,
        equilibrium,
        *_lqr(variants, gain_scale.ravel(), _COMPACT_LQR_ERROR if is_compact else _LQR_ERROR),
    )
    law = replace(law, schedule=schedule)
    return replace(
        centred_at(law, variants.defaults),
        description=law.description,
        correction=Polynomial.zero(law.argument_size, law.m),
        value_correction=Polynomial.zero(law.argument_size, 1),
    )


def _equilibrium(variants: Variants, extent: Array) -> Series:
    """`extent` is how far each state and input moves: the scale of one that rests at zero."""
    series, error = approximate(
        lambda scaled: variants.equilibrium(variants.unscaled(scaled)),
        len(variants.names),
        lambda values: _EQUILIBRIUM_ERROR * np.maximum(abs(values).max(axis=0), extent),
        _EQUILIBRIUM_POINTS,
    )
    relative = error / np.maximum(abs(series.coefficients).sum(axis=0), extent)
    worst, posed = int(relative.argmax()), variants.posed
    finding = (
        f"A polynomial in {', '.join(variants.names)} misses the equilibrium's "
        f"{(*posed.state_names, *posed.input_names)[worst]} by {error[worst]:.2g} or more"
    )
    remedy = "Schedule on fewer parameters, or on ranges over which the equilibrium is smooth."
    if relative[worst] > _REFUSED_OFFSET:
        raise ProblemError(f"{finding}. {remedy}")
    if relative[worst] > _NOTICED_OFFSET:
        warnings.warn(f"{finding}, which leaves an offset. {remedy}", OptiholdWarning, stacklevel=5)
    return series


def _lqr(variants: Variants, gain_scale: Array, wanted: float) -> tuple[Series, Series]:
    """K and S. One step count serves all, since a changing one would make them jump."""
    posed, entries = variants.posed, len(gain_scale)
    steps = max(posed.steps, *(variants.problem(each, None).steps for each in variants.corners))

    def both(scaled: Array) -> Array:
        lqr = variants.problem(variants.unscaled(scaled), steps).start_lqr
        return np.append(lqr.K, lqr.S)

    def allowed(values: Array) -> Array:
        largest = abs(values).max(axis=0)
        root = np.sqrt(largest[entries:].reshape(posed.start_size, -1).diagonal())
        root += 1e-6 * root.max()  # For a state that costs nothing.
        least = np.append(gain_scale, np.outer(root, root))
        return np.asarray(wanted * np.maximum(largest, least))

    series, error = approximate(both, len(variants.names), allowed, _LQR_POINTS)
    K, S = np.hsplit(series.coefficients, [entries])
    relative = float((error[:entries] / np.maximum(abs(K).sum(axis=0), gain_scale)).max())
    if relative > _REFUSED_GAIN:
        raise ProblemError(
            f"A polynomial in {', '.join(variants.names)} misses the LQR gain by "
            f"{relative:.0%} of its size. Schedule on narrower ranges, clear of any value at which "
            "the gain jumps or grows without bound."
        )
    return Series(series.degrees, K).truncated(0.0), Series(series.degrees, S).truncated(0.0)
