"""What integrator="auto" takes, from the plant's modes at its equilibrium and with no compiler."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from optihold.base.arrays import Array
from optihold.codegen.integrators import discrete
from optihold.codegen.integrators.integrator import Integrator
from optihold.codegen.integrators.registry import DEFAULT, INTEGRATORS, find_integrator
from optihold.codegen.plant.equilibrium import Balance
from optihold.codegen.plant.nonsmooth_terms import find_kinks
from optihold.codegen.plant.plant import Plant
from optihold.errors import InputError
from optihold.limits import MAX_STEPS
from optihold.runtime.kernels.integrator import follows_modes

_IMPLICIT = INTEGRATORS["radau"]
# RK4 stays up to this count. A lower one is a little faster, and holds limits at fewer points.
_FEW_STEPS = 100
# A Radau step takes about as long as this many of RK4's, and no plant is accurate with fewer.
_IMPLICIT_STEP_COST, _LEAST_IMPLICIT_STEPS = 6, 4
# The error in each mode at which the methods' counts are compared.
_COMPARED_AT = 1e-4


class Choice(NamedTuple):
    integrator: Integrator
    reason: str


def named_integrator(plant: Plant, name: str) -> Integrator:
    """The method that a name stands for, where nothing is known of the period."""
    if not plant.discrete:
        return find_integrator(name)
    if name not in ("auto", discrete.INTEGRATOR.name):
        raise InputError(
            f"A discrete plant gives its next state itself, so integrator={name!r:.60} has nothing "
            "to integrate. Leave it out."
        )
    return discrete.INTEGRATOR


def choose_integrator(plant: Plant, name: str, h: float, steps: int | None) -> Choice:
    """RK4, unless the plant is stiff."""
    method = named_integrator(plant, name)
    if plant.discrete:
        return Choice(method, "The plant is discrete, so nothing is integrated.")
    if name != "auto":
        return Choice(method, f"{method.label} was asked for.")
    modes = h * modes_at(plant.bare_balance(), np.concatenate(plant.equilibrium))
    fastest = f"the fastest mode has |λ|·h = {np.abs(modes).max():.3g}"
    if steps is not None:
        if follows_modes(DEFAULT, modes, steps) or not follows_modes(_IMPLICIT, modes, steps):
            return Choice(DEFAULT, f"RK4, with the steps that were asked for: {fastest}.")
        return Choice(_IMPLICIT, f"Radau IIA, since RK4 fails with steps={steps}: {fastest}.")
    explicit = _least_steps(DEFAULT, modes)
    if explicit > _FEW_STEPS:
        implicit = max(_least_steps(_IMPLICIT, modes), _LEAST_IMPLICIT_STEPS)
        if explicit <= MAX_STEPS and any(kink[2] == "jump" for kink in find_kinks(plant, None)):
            return Choice(DEFAULT, f"RK4, since no implicit step may exist at a jump; {fastest}.")
        if explicit > _IMPLICIT_STEP_COST * implicit:
            needs = f"about {explicit:,}" if explicit <= MAX_STEPS else f"over {MAX_STEPS:,}"
            return Choice(
                _IMPLICIT,
                f"Radau IIA, since the plant is stiff: {fastest}, and RK4 needs {needs} steps.",
            )
    return Choice(DEFAULT, f"RK4, since the plant is not stiff: {fastest}.")


def modes_at(balance: Balance, point: Array) -> NDArray[np.complex128]:
    """The eigenvalues of the linearisation, or zeros if there is none."""
    try:
        A = np.linalg.solve(balance.mass(point), balance.jacobian(point)[:, : balance.n])
        return np.linalg.eigvals(A).astype(np.complex128)
    except np.linalg.LinAlgError:
        return np.zeros(balance.n, np.complex128)


def _least_steps(method: Integrator, modes: NDArray[np.complex128]) -> int:
    steps = 1
    while steps <= MAX_STEPS and not follows_modes(method, modes, steps, _COMPARED_AT):
        steps = math.ceil(1.25 * steps)
    return steps
