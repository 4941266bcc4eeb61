"""Checking, refining and trimming equilibria, with no compiler and whatever the units.

A residual is judged against the sizes of the terms that make it up, and a change in a state or
input against that entry's own size.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from optihold.codegen.differentiation import Sparse, gradient, reverse_jacobian
from optihold.codegen.graph import Node, ancestors, evaluate
from optihold.codegen.model import Model
from optihold.errors import PlantError
from optihold.runtime.arrays import Array

LARGEST_REFINEMENT = 0.01
_ROUNDING = 4e-15  # Of a constant printed with 15 digits.
_UNNOTICED = 1e-10  # A smaller relative change is made without a warning.
_NOISE = 1e-10  # What a root finder leaves in place of 0: the one absolute figure here.
_ITERATIONS = 100
_SINGULAR = 1e14


class Balance:
    """The forcing and mass matrix as numerical functions of z = (x, u)."""

    def __init__(self, model: Model, parameters: Sequence[float]) -> None:
        self.model = model
        self.n = len(model.states)
        self._variables = (*model.states, *model.inputs)
        self._parameters = dict(zip(model.parameters, parameters, strict=True))

    def values(self, nodes: Sequence[Node], z: Array) -> Array:
        point = dict(zip(self._variables, z.tolist(), strict=True))
        return np.array(evaluate(nodes, point | self._parameters))

    def residual(self, z: Array) -> Array:
        return self.values(self.model.forcing, z)

    @cached_property
    def _slopes(self) -> Sparse:
        return reverse_jacobian(self.model.forcing, self._variables)

    def jacobian(self, z: Array) -> Array:
        """The slopes, with 0 for any that is not finite."""
        matrix = np.zeros((self.n, len(z)))
        for place, slope in zip(
            self._slopes, self.values([*self._slopes.values()], z), strict=True
        ):
            matrix[place] = slope if np.isfinite(slope) else 0.0
        return matrix

    def unbalanced(self, z: Array) -> list[int]:
        """The equations whose residual is more than rounding can explain."""
        pairs = enumerate(zip(self.model.forcing, self.residual(z), strict=True))
        return [i for i, (output, value) in pairs if not self._is_noise(output, value, z)]

    def _is_noise(self, output: Node, value: float, z: Array) -> bool:
        """Whether rounding each intermediate value could move the output by its whole `value`."""
        if value == 0:
            return True
        nodes = ancestors([output])
        slopes = gradient([(output, self.model.graph.one)], nodes)
        values = self.values([*nodes, *slopes], z).reshape(2, -1)
        with np.errstate(all="ignore"):
            effects = np.abs(values[0] * values[1])
        return bool(abs(value) <= _ROUNDING * effects[np.isfinite(effects)].sum())

    def mass_is_singular(self, z: Array) -> bool:
        return self.model.mass is not None and _is_singular(self._mass(z))

    def mass_is_always_singular(self, z: Array) -> bool:
        """Whether it is singular at `z` and at scattered points where it is defined."""
        if not self.mass_is_singular(z):
            return False
        shifts = np.random.default_rng(0).uniform(0.1, 0.9, (4, len(z)))
        masses = [self._mass(z + shift * (1 + np.abs(z))) for shift in (*shifts, *-shifts)]
        defined = [mass for mass in masses if np.isfinite(mass).all()]
        return bool(defined) and all(map(_is_singular, defined))

    def _mass(self, z: Array) -> Array:
        """The mass matrix, with 0 for an entry such as cos(π/2)."""
        entries = [entry for row in self.model.mass or () for entry in row]
        values = self.values(entries, z)
        for k in np.flatnonzero(np.abs(values) < 1e-8 * np.abs(values).max(initial=1.0)):
            if self._is_noise(entries[k], values[k], z):
                values[k] = 0.0
        return values.reshape(self.n, self.n)


def _is_singular(matrix: Array) -> bool:
    """Whether no scaling of its rows and columns makes the matrix invertible."""
    try:
        with np.errstate(all="ignore"):
            # Bauer: this spectral radius is the least condition number over all scalings.
            growth = np.linalg.eigvals(np.abs(np.linalg.inv(matrix)) @ np.abs(matrix))
    except np.linalg.LinAlgError:
        return True
    return bool(np.abs(growth).max() > _SINGULAR)


def _newton(balance: Balance, z: Array, weights: Array) -> Array:
    """Damped Gauss-Newton steps, each the smallest in units of `weights`; a weight of 0 holds."""
    residual = balance.residual(z)
    for _ in range(_ITERATIONS):
        slopes = balance.jacobian(z) * weights
        sizes = np.linalg.norm(slopes, axis=1)
        rows = np.divide(1.0, sizes, out=np.zeros_like(sizes), where=sizes > 0)
        error = np.linalg.norm(rows * residual)
        if not 0 < error < np.inf:
            break
        step = weights * np.linalg.lstsq(rows[:, None] * slopes, -rows * residual, rcond=1e-12)[0]
        for fraction in 0.5 ** np.arange(20):
            trial = balance.residual(z + fraction * step)
            if np.linalg.norm(rows * trial) < error:
                z, residual = z + fraction * step, trial
                break
        else:
            break
    return z


def _natural_sizes(balance: Balance, z: Array, scales: Array) -> Array:
    """|z|, and for a zero entry the least change that matters as much as an equation's scale."""
    with np.errstate(all="ignore"):
        reach = scales[:, None] / np.abs(balance.jacobian(z))
    reach = np.where(reach > 0, reach, np.inf).min(axis=0)
    return np.where(z != 0, np.abs(z), np.where(np.isfinite(reach), reach, 0.0))


def _settle(balance: Balance, start: Array, weights: Array) -> Array | None:
    """The equilibrium that Newton's method finds, if it does."""
    with np.errstate(all="ignore"):
        z = _newton(balance, start, weights)
    cleaned = np.where(np.abs(z) < _ROUNDING * weights, 0.0, z)
    cleaned = np.where(np.abs(cleaned - start) < _ROUNDING * weights, start, cleaned)
    return next((point for point in (cleaned, z) if not balance.unbalanced(point)), None)


def refine(balance: Balance, given: Array) -> tuple[Array, bool]:
    """The equilibrium at or next to `given`, and whether the difference is worth a warning."""
    if not balance.unbalanced(given):
        return given, False
    # Zeros are usually meant exactly, so they move only when nothing else will do.
    loose = _natural_sizes(balance, given, np.abs(balance.jacobian(given)) @ np.abs(given))
    for weights in (np.abs(given), loose, np.maximum(loose, _NOISE / LARGEST_REFINEMENT)):
        z = _settle(balance, given, weights)
        if z is not None and np.all(np.abs(z - given) <= LARGEST_REFINEMENT * weights):
            return z, bool(np.any(np.abs(z - given) > _UNNOTICED * weights))
    raise PlantError(
        f"{describe_point(balance, given)} is not an equilibrium, and no point within "
        f"{LARGEST_REFINEMENT:.0%} of it is.\n{_residuals(balance, given)}\n"
        "Pass equilibrium=(x_e, u_e) to Plant, or let plant.trim(x_e) find u_e."
    )


def trim(balance: Balance, guess: Array, free: Sequence[int]) -> Array:
    """A point that differs from `guess` in the `free` entries and that `refine` accepts."""
    mask = np.isin(np.arange(len(guess)), free).astype(np.float64)
    nearly = []
    for start in _starts(guess, mask):
        sizes = _natural_sizes(balance, start, np.abs(balance.residual(start)))
        weights = mask * np.where(sizes > 0, sizes, 1.0)
        z = _settle(balance, start, weights)
        if z is not None:
            return z
        with np.errstate(all="ignore"):
            nearly.append(_newton(balance, start, weights))
    for z in nearly:  # The wanted state may itself be rounded.
        try:
            refine(balance, z)
        except PlantError:
            continue
        return z
    raise PlantError(
        f"No input was found that holds this state. The search ended at "
        f"{describe_point(balance, nearly[0])}.\n{_residuals(balance, nearly[0])}\n"
        "Choose another x_e, name the states that may move in free=, or pass guess= for the input."
    )


def _starts(guess: Array, mask: Array) -> Iterator[Array]:
    """The guess, then others: at u = 0 a thrust u² has no slope to follow."""
    yield guess
    for shift in (1.0, -1.0, 1e3, 1e-3):
        yield guess + mask * shift * np.where(guess == 0, 1.0, 0.5 * np.abs(guess))


def describe_point(balance: Balance, z: Array) -> str:
    pairs = zip(balance.model.names, z, strict=False)
    return "(" + ", ".join(f"{name} = {value:.10g}" for name, value in pairs) + ")"


def _residuals(balance: Balance, z: Array) -> str:
    residual = balance.residual(z)
    return "\n".join(
        f"  The residual of the equation for {balance.model.names[i]} is {residual[i]:.6g}."
        for i in balance.unbalanced(z)
    )
