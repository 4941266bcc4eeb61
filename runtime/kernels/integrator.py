"""What the runtime knows of the integrator that a plant's kernels were built with."""

from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from optihold.base.arrays import as_count
from optihold.errors import InputError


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

    def amplification(self, z: NDArray[np.complex128]) -> NDArray[np.complex128]: ...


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
