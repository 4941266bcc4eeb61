"""Checking a general running cost at the equilibrium."""

import warnings

import numpy as np
from sympy import Expr

from optihold.base.arrays import Array
from optihold.codegen.ir.differentiation import gradient, upper_hessian
from optihold.codegen.ir.graph import Node
from optihold.codegen.ir.model import Model
from optihold.codegen.ir.one_sided import Fault
from optihold.codegen.plant.equilibrium import NOISE, Balance
from optihold.codegen.plant.plant import Plant
from optihold.errors import OptiholdWarning, ProblemError
from optihold.runtime.kernels.weights import is_positive

# How far the cost's minimum may lie from the equilibrium: relative, and absolute from a zero.
_OFFSET = 5e-13
# What SymPy may leave of constants that cancel, relative to the weights and at the very most.
_RESIDUE, _LARGEST_RESIDUE = 1e-15, 1e-12


class _Expansion:
    """A model's running cost to second order at a point."""

    def __init__(self, balance: Balance, model: Model, centre: Array) -> None:
        assert model.running_cost is not None
        z = (*model.states, *model.inputs)
        self.cost = model.running_cost
        self.slopes = gradient([(self.cost, model.graph.one)], z)
        self.curvatures = upper_hessian(self.slopes, z)
        self.weights = np.zeros((len(z), len(z)))
        entries = balance.values([*self.curvatures.values()], centre)
        for (i, j), entry in zip(self.curvatures, entries, strict=True):
            self.weights[i, j] = self.weights[j, i] = entry / 2


def quadratic_part(plant: Plant, running_cost: Expr, rate_weight: Array | None = None) -> Array:
    """Half the cost's Hessian at the equilibrium, which must be its minimum, of value zero."""
    balance = plant.balance(running_cost)
    centre = np.concatenate(plant.equilibrium)
    found = _Expansion(balance, balance.completed, centre)
    weights, n = found.weights, plant.n
    if not np.isfinite([*balance.values([found.cost, *found.slopes], centre), *weights.flat]).all():
        raise ProblemError(
            "running_cost is not twice differentiable at the equilibrium. Smooth it there."
        )
    if found.cost is not balance.model.running_cost:
        # Checkpoints are keyed by these digits, so the plain rules' rounding stays where it can.
        plain = _Expansion(balance, balance.model, centre).weights
        weights = plain if np.allclose(plain, weights, rtol=1e-13, atol=0) else weights
    _check_sides(balance, found, centre)
    of_inputs = weights[n:, n:] + (0 if rate_weight is None else rate_weight)
    if not is_positive(weights, definite=False) or not is_positive(of_inputs, definite=True):
        raise ProblemError(
            "The Hessian of running_cost at the equilibrium must be positive semidefinite, and "
            "positive definite in the inputs. Add a quadratic term in each input's deviation."
        )
    _check_minimum(balance, found, centre, np.concatenate(plant.nominal_point))
    return weights


def _check_sides(balance: Balance, found: _Expansion, centre: Array) -> None:
    """Refuse a kink at the equilibrium that does not cancel to second order."""
    names = balance.model.names
    derivatives: list[Node] = [found.cost, *found.slopes, *found.curvatures.values()]
    labels = ["value", *(f"slope in {name}" for name in names[: len(centre)])]
    for i, j in found.curvatures:
        labels.append(f"curvature in {names[i]}" + f" and {names[j]}" * (i != j))
    faults = balance.faults(derivatives, centre)
    for k, fault in faults.items():
        is_slope = k <= len(centre)
        if fault is Fault.SIDES_DIFFER or (fault is Fault.UNBOUNDED and is_slope):
            raise ProblemError(
                f"running_cost is not twice differentiable at the equilibrium: its {labels[k]} "
                "differs between the sides. Smooth it there."
            )
        if fault is Fault.ISOLATED:
            raise ProblemError(
                f"As running_cost is written, its {labels[k]} at the equilibrium itself is not "
                "that of the points around it. Write it as one smooth piece there."
            )
    if faults:
        warnings.warn(
            f"The {labels[min(faults)]} of running_cost grows without bound towards the "
            "equilibrium. Q, R and LQR leave that term out. Smooth it there.",
            OptiholdWarning,
            stacklevel=4,
        )


def _check_minimum(balance: Balance, found: _Expansion, centre: Array, given: Array) -> None:
    """Allow the rounding of the cost's own terms and of the equilibrium."""
    noise = np.where(np.abs(given - centre) <= NOISE, np.abs(given - centre), 0.0)
    offset = _OFFSET * (np.abs(centre) + 1) + 2 * noise
    reach = np.abs(found.weights) @ offset
    value, *slopes = balance.values([found.cost, *found.slopes], centre)
    for k, slope in enumerate(slopes):
        if slope and abs(slope) > 2 * reach[k] + balance.rounding(found.slopes[k], centre):
            raise ProblemError(
                f"running_cost has the slope {slope:.3g} in {balance.model.names[k]} at the "
                "equilibrium, so that is not its minimum. Write the cost in deviations from "
                "plant.equilibrium."
            )
    residue = min(_RESIDUE * np.trace(found.weights), _LARGEST_RESIDUE)
    if value and abs(value) > residue + reach @ offset + balance.rounding(found.cost, centre):
        raise ProblemError(
            f"running_cost is {value:.6g} at the equilibrium, so its sum over all time is "
            "infinite. Subtract that value."
        )
