"""All that the rest of Optihold knows of a method of integration."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Integrator:
    """An explicit Runge-Kutta method.

    An implicit one would override `amplification` and `__post_init__`, and bring its own `passes`.

    Attributes:
        name: what `integrator=` takes, and what law files and checkpoints hold.
        label: its name in messages.
        order: the error of a period falls with this power of the step, which is how errors are
            estimated and step counts chosen.
        a: the Butcher tableau's rows below the diagonal, the empty first one included.
        b: its weights.
        passes: the file of csrc/integrators that runs it. The default serves any tableau, and
            integrates the intersample cost as one more state, hence to the same order.
        step_multiple: the intersample cost of those passes needs a multiple of this many steps.
            It is a power of two.
        rotates_angles: whether those passes carry steadily turning angles from stage to stage.
    """

    name: str
    label: str
    order: int
    a: tuple[tuple[float, ...], ...]
    b: tuple[float, ...]
    passes: str = "explicit.h"
    step_multiple: int = 1
    rotates_angles: bool = False

    def __post_init__(self) -> None:
        if [len(row) for row in self.a] != list(range(len(self.b))):
            raise ValueError(f"{self.name} needs a row of a for each b, with s entries in row s.")

    def amplification(self, z: NDArray[np.complex128]) -> NDArray[np.complex128]:
        """The stability function: what one step multiplies a mode by, where z is λ·dt."""
        changes: list[NDArray[np.complex128]] = []
        for row in (*self.a, self.b):
            state = sum((a * k for a, k in zip(row, changes, strict=True)), np.ones_like(z))
            changes.append(z * state)
        return state
