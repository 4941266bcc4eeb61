"""Checking a general running cost at the equilibrium."""

import numpy as np
from sympy import Expr

from optihold.codegen.differentiation import gradient, upper_hessian
from optihold.codegen.graph import evaluate
from optihold.codegen.plant import Plant
from optihold.errors import ProblemError
from optihold.runtime.arrays import Array
from optihold.runtime.weights import is_positive


def quadratic_part(plant: Plant, running_cost: Expr) -> Array:
    """Half the cost's Hessian at the equilibrium, which must be its minimum, of value zero."""
    model = plant.model(running_cost)
    assert model.running_cost is not None
    z, centre = (*model.states, *model.inputs), np.concatenate(plant.equilibrium)
    slopes = gradient([(model.running_cost, model.graph.one)], z)
    entries = upper_hessian(slopes, z)
    point = zip((*z, *model.parameters), (*centre, *plant.parameters.values()), strict=True)
    value, *numbers = evaluate([model.running_cost, *slopes, *entries.values()], dict(point))
    if not np.isfinite([value, *numbers]).all():
        raise ProblemError(
            "running_cost is not twice differentiable at the equilibrium. Smooth it there."
        )
    weights = np.zeros((len(z), len(z)))
    for (i, j), entry in zip(entries, numbers[len(z) :], strict=True):
        weights[i, j] = weights[j, i] = entry / 2

    n = plant.n
    if not is_positive(weights, definite=False) or not is_positive(weights[n:, n:], definite=True):
        raise ProblemError(
            "The Hessian of running_cost at the equilibrium must be positive semidefinite, and "
            "positive definite in the inputs. Add a quadratic term in each input's deviation."
        )
    # What rounding leaves of a cost that is zero at an equilibrium of this size.
    reach = np.abs(weights) @ np.abs(centre)
    for name, slope, size in zip(model.names, numbers, reach + np.diag(weights), strict=False):
        if abs(slope) > 1e-12 * size:
            raise ProblemError(
                f"running_cost has the slope {slope:.3g} in {name} at the equilibrium, so that is "
                "not its minimum. Write the cost in deviations from plant.equilibrium."
            )
    if abs(value) > 1e-15 * (reach @ np.abs(centre) + np.trace(weights)):
        raise ProblemError(
            f"running_cost is {value:.6g} at the equilibrium, so its sum over all time is "
            "infinite. Subtract that value."
        )
    return weights
