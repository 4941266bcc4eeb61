"""Converging a solution on its longer horizon, until it is clear which inequalities hold it.

This is the solver's interior-point method, for an iterate that is nearly optimal already: each
inequality has a slack and an excess, side + slack − excess = 0, whose duals add up to its price.
"""

from typing import NamedTuple

import numpy as np

from optihold.base.arrays import Array
from optihold.errors import ConvergenceError, NumericalError
from optihold.runtime.sensitivity.horizon import KKT, Horizon, Model, Step

# The first complementarity: more is surer of an unknown active set, and takes more iterations.
_FIRST_BARRIER = 1e-4
# The last one. What has both a slack and a dual near its root cannot be told apart.
_LAST_BARRIER = 1e-16
# Steps end below the first size, or below the second when rounding keeps them from halving.
_CONVERGED, _STALLED = 1e-10, 1e-6
_ITERATIONS = 100
# The share of the way to a boundary that a step may go, and its longest length in any entry.
_TO_BOUNDARY, _LONGEST_STEP = 0.995, 0.5


class Optimum(NamedTuple):
    """`gaps` stacks the slacks on the excesses, and `duals` has theirs in the same way."""

    nodes: Array
    p: Array
    gaps: Array
    duals: Array
    model: Model


def polish(horizon: Horizon, nodes: Array, p: Array) -> Optimum:
    """From points and costates in the user's units."""
    p = p * horizon.scale[: horizon.states] / horizon.cost_scale
    model = _checked(horizon.model(nodes, p, np.zeros_like(horizon.price)))
    gaps, duals = _centred(model.sides, horizon.price)
    if gaps.size:  # The duals are a guess: they enter the gradient, but not yet the Hessian.
        model = model._replace(gradient=horizon.model(nodes, p, duals[0]).gradient)
    before = np.inf
    for _ in range(_ITERATIONS):
        step, of_gaps, of_duals = _direction(model, horizon.width, gaps, duals)
        size = float(np.abs(step.z).max())
        length = _room(np.array([gaps, duals]), np.array([of_gaps, of_duals]), _TO_BOUNDARY)
        length = min(length, _LONGEST_STEP / max(size, _LONGEST_STEP))
        nodes, p = nodes + length * horizon.scale * step.z[..., 0], p + length * step.p[..., 0]
        gaps, duals = gaps + length * of_gaps, duals + length * of_duals
        model = _checked(horizon.model(nodes, p, duals[0]))
        is_small = size < _CONVERGED or before / 2 < size < _STALLED
        if is_small and (gaps * duals).max(initial=0) < 10 * _LAST_BARRIER:
            return Optimum(nodes, p, gaps, duals, model)
        before = size
    raise ConvergenceError(
        f"Newton's method did not settle on the solution and its tail in {_ITERATIONS} iterations: "
        f"its last step was {size:.2g} of the trajectory. No derivatives can be given for this "
        "start. Difference two solves instead."
    )


def _centred(sides: Array, price: Array) -> tuple[Array, Array]:
    far = np.abs(sides).clip(_FIRST_BARRIER)
    lesser = np.minimum(_FIRST_BARRIER / far, price / 2)
    is_paid = sides > _FIRST_BARRIER
    duals = np.where([is_paid, ~is_paid], price - lesser, lesser)
    return _FIRST_BARRIER / duals, duals


def _direction(model: Model, width: int, gaps: Array, duals: Array) -> tuple[Step, Array, Array]:
    """Mehrotra's predictor and corrector: the step, and those of the gaps and their duals."""
    system = KKT(model, width, (gaps / duals).sum(axis=0))

    def towards(products: Array) -> tuple[Step, Array, Array]:
        central = products / duals
        gradient, sides = model.gradient[:, :width], model.sides + central[0] - central[1]
        step = system.solve(gradient[..., None], model.defects[..., None], sides[..., None])
        of_duals = np.array([step.multipliers[..., 0], -step.multipliers[..., 0]])
        return step, central - gaps - gaps / duals * of_duals, of_duals

    step, of_gaps, of_duals = towards(np.zeros_like(gaps))
    if not gaps.size:
        return step, of_gaps, of_duals
    length = _room(np.array([gaps, duals]), np.array([of_gaps, of_duals]), 1.0)
    now, then = (
        (gaps * duals).mean(),
        ((gaps + length * of_gaps) * (duals + length * of_duals)).mean(),
    )
    barrier = max(now * (then / now) ** 3, _LAST_BARRIER)
    return towards(barrier - length * of_gaps * of_duals)


def _room(values: Array, changes: Array, share: float) -> float:
    """The longest step, up to 1, that takes no value more than this share of the way to zero."""
    return share / float((-changes / values).max(initial=share))


def _checked(model: Model) -> Model:
    finite = [np.isfinite(part).reshape(len(part), -1).all(axis=1) for part in model]
    if not all(part.all() for part in finite):
        period = min(int(part.argmin()) for part in finite if not part.all())
        raise NumericalError(
            f"A first or second derivative of the plant, its cost or a constraint is not finite in "
            f"period {period} of the solution. If it is one in a parameter, leave that out of "
            "parameters=. Otherwise move the start off the point where the slope is infinite."
        )
    return model
