"""What the runtime knows of the integrator that a plant's kernels were built with."""

from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from optihold.base.arrays import as_count
from optihold.errors import InputError

# An error in a mode past which an integrator describes another plant.
GROSS_ERROR = 0.25


class Integrator(Protocol):
    """The part of the generator's `Integrator` that outlives a build; it is documented there."""

    @property
    def name(self) -> str: ...

    @property
    def label(self) -> str: ...

    @property
    def order(self) -> int: ...

    @property
    def step_multiple(self) -> int: ...

    @property
    def implicit(self) -> bool: ...

    def amplification(self, z: NDArray[np.complex128]) -> NDArray[np.complex128]: ...


def follows_modes(
    integrator: Integrator, modes: NDArray[np.complex128], steps: int, error: float = GROSS_ERROR
) -> bool:
    """Whether a period of so many steps is within `error` of exp(λh), for each λh in `modes`."""
    with np.errstate(all="ignore"):
        stepped, exact = integrator.amplification(modes / steps) ** steps, np.exp(modes)
        return bool(np.all(np.abs(stepped - exact) <= error * np.maximum(1, np.abs(exact))))


def as_steps(steps: int, integrator: Integrator, intersample: bool) -> int:
    """A step count that suits the integrator and the objective."""
    steps, multiple = as_count(steps, "steps"), integrator.step_multiple
    if intersample and steps % multiple:
        fault = "odd" if multiple == 2 else f"no multiple of {multiple}"
        raise InputError(
            f"steps={steps} is {fault}, which the intersample cost of {integrator.label} does not "
            f"allow. Use steps={steps + -steps % multiple}."
        )
    return steps
