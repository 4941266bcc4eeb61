"""A feedback law: the LQR law plus a correction, kept within the input bounds."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from optihold.base.angles import deviation
from optihold.base.arrays import Array, as_real, as_rows
from optihold.errors import NumericalError
from optihold.runtime.laws import display
from optihold.runtime.laws.data import LawData
from optihold.runtime.laws.export import export_c
from optihold.runtime.laws.families.polynomial import Polynomial
from optihold.runtime.laws.law_file import read_law, save_law
from optihold.runtime.laws.regions import Mask

if TYPE_CHECKING:
    from optihold.runtime.problem.sampled import SampledProblem


@dataclass(frozen=True, eq=False, repr=False)
class Law(LawData):
    """u = clip(u_eq - K z + correction(z), lower, upper), held for `h`, with z = x - x_eq.

    Get one from `Problem.design` or `load_law`. A state with a positive entry in `periods` is
    wrapped to within half a period of the equilibrium.

    Attributes:
        S: the LQR cost matrix; `value` is zᵀSz plus a correction of its own.
        description: the plant and the problem, as plain data.
        region, validation, training: where the law was tested, how it did, and what went into
            it. All three are None for a plain LQR law.
    """

    def __call__(self, x: ArrayLike) -> Array:
        """The input (m,) to hold for the next period, or inputs (k, m) for a batch of states."""
        rows, batched = as_rows(x, self.n, "x", scan=False)
        if not _is_finite(rows):
            as_real(x, "x")  # Raises, and names the entry.
        with np.errstate(all="ignore"):
            # One state goes flat: at this size, broadcasting doubles the time of each operation.
            z = deviation(rows if batched else rows[0], self.x_eq, self.periods)
            return _finite(inputs_at(self, z))

    def value(self, x: ArrayLike) -> float | Array:
        """An estimate of the optimal cost V from a state, or from each of a batch."""
        rows, batched = as_rows(x, self.n, "x")
        with np.errstate(all="ignore"):
            z = deviation(rows, self.x_eq, self.periods)
            value = _finite(quadratic(z, self.S) + self.value_correction(z)[:, 0]).clip(min=0)
        return value if batched else float(value[0])

    def contains(self, x: ArrayLike) -> bool | Mask:
        """Whether a state, or each of a batch, lies in the region where the law was validated."""
        if self.region is not None:
            return self.region.contains(x, self.periods)
        rows, batched = as_rows(x, self.n, "x")
        return np.zeros(len(rows), dtype=bool) if batched else False

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write the law, with its plant, problem and validation, as one JSON file."""
        return save_law(self, path)

    def export_c(
        self, folder: str | os.PathLike[str], *, name: str = "law", precision: str = "double"
    ) -> tuple[Path, Path]:
        """Write `name`.h and `name`.c, in "double" or "float", and return their paths."""
        return export_c(self, folder, name=name, precision=precision)

    def to_sympy(self, states: Any = None, *, clamp: bool = False) -> Any:
        """A polynomial law as a SymPy column of inputs, in `states` or in symbols of their names.

        The expression equals the law over its region and wherever the design saw the loop go.
        Beyond that the law holds its correction constant; `clamp=True` writes that out too.
        """
        from optihold.interop.symbolic_law import law_to_sympy  # Loads SymPy.

        return law_to_sympy(self, states, clamp=clamp)

    def __repr__(self) -> str:
        return display.as_text(self)

    def _repr_html_(self) -> str:
        return display.as_html(self)


def load_law(path: str | os.PathLike[str]) -> Law:
    """Read a law that `Law.save` wrote. This runs no code from the file and needs no compiler."""
    return Law(**vars(read_law(path)))


def inputs_at(law: Law, z: Array) -> Array:
    """The law at a deviation or rows of them, with no checks: NaN passes through."""
    free: Array = law.u_eq - z.dot(law.K.T) + law.correction(z)
    return np.minimum(np.maximum(free, law.lower), law.upper)


def quadratic(z: Array, matrix: Array) -> Array:
    """zᵀ matrix z for each row."""
    return np.asarray(np.einsum("ki,ki->k", z @ matrix, z))


def lqr_law(problem: "SampledProblem") -> Law:
    """The LQR law of the sampled linearisation, clipped to the input bounds."""
    n, plant = problem.n, problem.description["plant"]
    return Law(
        name=plant["name"],
        state_names=tuple(plant["states"]),
        input_names=tuple(plant["inputs"]),
        h=problem.h,
        x_eq=np.array(problem.x_eq),
        u_eq=np.array(problem.u_eq),
        K=np.array(problem.lqr.K, order="C"),
        S=np.array(problem.lqr.S, order="C"),
        lower=np.array(problem.lower),
        upper=np.array(problem.upper),
        periods=np.array(problem.angle_periods),
        correction=Polynomial.zero(n, problem.m),
        value_correction=Polynomial.zero(n, 1),
        description=problem.description,
    )


def _is_finite(array: Array) -> bool:
    return bool(
        np.count_nonzero(np.isfinite(array)) == array.size
    )  # Quicker than all() for one state.


def _finite(result: Array) -> Array:
    if not _is_finite(result):
        raise NumericalError("The law overflows at this state. Check the state's size and units.")
    return result
