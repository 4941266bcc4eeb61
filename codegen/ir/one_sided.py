"""Checking derivatives at a point against their limits from the points around it."""

from collections.abc import Callable, Sequence
from enum import Enum, auto

import numpy as np

from optihold.base.arrays import Array
from optihold.codegen.ir.graph import Level, Node, ancestors

# The nearer neighbours: some tens of roundings from an entry, or far below any scale from a zero.
_RELATIVE_STEP, _STEP_FROM_ZERO = 2e-14, 1e-30
_FARTHER = 32.0  # A gap that is the same at this multiple of the distance is a limit.
_SAME = 0.9  # The least ratio of two such gaps.
_NEGLIGIBLE = 1e-7  # A gap this small beside the derivative itself is not worth a word.
_DIRECTIONS = 6
_SWITCHES = ("less", "less_equal", "equal", "sign", "floor")


class Fault(Enum):
    """Why a derivative at a point is not that of its surroundings."""

    SIDES_DIFFER = auto()
    ISOLATED = auto()  # The sides agree with each other, but not with the point.
    UNBOUNDED = auto()


def faults(
    derivatives: Sequence[Node],
    z: Array,
    values: Callable[[Sequence[Node], Array], Array],
    rounding: Callable[[Node, Array], float],
) -> dict[int, Fault]:
    """The derivatives that do not tend to their value at `z`. Undefined sides do not count."""
    nodes = ancestors(derivatives)
    switches = [node for node in nodes if node.op in _SWITCHES and node.level > Level.PARAMETER]
    if not switches:
        return {}
    random = np.random.default_rng(0)
    shape = (_DIRECTIONS, len(z))
    steps = random.uniform(1, 3, shape) * random.choice([-1, 1], shape)
    steps = np.vstack([steps, -steps]) * np.maximum(_RELATIVE_STEP * np.abs(z), _STEP_FROM_ZERO)
    around = len(steps)
    if z.any() and not z.all():  # The steps from zeros would be lost beside the others.
        steps = np.vstack([steps, steps[::2] * (z == 0)])
    if all(np.array_equal(values(switches, z), values(switches, z + step)) for step in steps[::3]):
        return {}
    here = values(derivatives, z)
    found = {}
    with np.errstate(all="ignore"):
        near, far = (
            np.array([values(derivatives, z + reach * step) - here for step in steps])
            for reach in (1.0, _FARTHER)
        )
        lasting = np.abs(near) > np.maximum(_SAME * np.abs(far), _NEGLIGIBLE * np.abs(here))
    for k in np.flatnonzero(lasting.any(axis=0)).tolist():
        side = int(np.argmax(np.where(lasting[:, k], np.abs(near[:, k]), 0.0)))
        gap = abs(near[side, k])
        if _SAME * gap > abs(far[side, k]) > 0 and lasting[np.abs(near[:, k]) > 0, k].all():
            fault = Fault.UNBOUNDED
        else:
            limits = near[lasting[:, k] | (np.arange(len(steps)) < around), k]
            agree = np.nanmax(limits) - np.nanmin(limits) <= _NEGLIGIBLE * gap
            fault = Fault.ISOLATED if agree else Fault.SIDES_DIFFER
        # What rounding can do to the derivative, short of what the step itself is meant to do.
        if gap > rounding(derivatives[k], z + steps[side]):
            found[k] = fault
    return found
