"""The evidence that a law carries: how it was trained, and how it did on fresh starts."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from optihold.base.arrays import Array

# A tolerance bounds the mean excess cost; the worst start may be this many times dearer.
WORST_FACTOR = 10


def percent(fraction: float) -> str:
    """A fraction as a percentage with three significant digits, or "n/a"."""
    if not math.isfinite(fraction):
        return "n/a"
    digits = np.format_float_positional(round(100 * fraction, 7) + 0.0, 3, False, False, "-")
    return f"{digits}%"


def modulus(value: float) -> str:
    """An eigenvalue's modulus, with enough digits to show how far it is from 1."""
    hidden = -math.floor(math.log10(abs(1 - value))) if 0 < abs(1 - value) < 1 else 0
    return f"{value:.{max(hidden + 2, 5)}g}"


@dataclass(frozen=True, eq=False, repr=False)
class Performance:
    """One law's closed-loop cost over the optimum, minus one, for each start.

    `excess` is infinite where the loop did not converge. `mean` and `worst` cover the other
    starts, and are NaN if there are none: read them together with `converged`.
    """

    excess: Array

    @property
    def converged(self) -> float:
        """The share of the starts from which the loop reached the equilibrium."""
        return len(self._finite) / max(len(self.excess), 1)

    @property
    def mean(self) -> float:
        """The mean excess cost, as a fraction."""
        return float(self._finite.mean()) if len(self._finite) else math.nan

    @property
    def worst(self) -> float:
        """The largest excess cost, as a fraction."""
        return float(self._finite.max()) if len(self._finite) else math.nan

    @property
    def _finite(self) -> Array:
        return self.excess[np.isfinite(self.excess)]

    def meets(self, tolerance: float) -> bool:
        """Whether all starts converged, within `tolerance` on average and ten times it at worst."""
        within = self.mean <= tolerance and self.worst <= WORST_FACTOR * tolerance
        return self.converged == 1 and within

    def __repr__(self) -> str:
        return (
            f"Performance(mean={percent(self.mean)}, worst={percent(self.worst)}, "
            f"converged={percent(self.converged)})"
        )


@dataclass(frozen=True, eq=False, repr=False)
class Validation:
    """Closed-loop results on random starts that played no part in fitting or choosing the law.

    Attributes:
        tolerance: the mean excess cost that was asked for.
        starts, optimal_cost: the starts (k, n) and the lowest cost known from each.
        law, lqr: the performance of the law, and of the saturated LQR law, from those starts.
        unsolved: further starts (j, n) that could not be judged: no optimum was found, or the
            law's loop had not ended within the budget.
        eigenvalues: those of the sampled loop, with the law differentiated at the equilibrium.
        value_error: the mean relative error of `law.value` against `optimal_cost`.
    """

    tolerance: float
    starts: Array
    optimal_cost: Array
    law: Performance
    lqr: Performance
    unsolved: Array
    eigenvalues: NDArray[np.complex128]
    value_error: float

    @property
    def passed(self) -> bool:
        """Whether the law met its tolerance, with every start judged."""
        return self.law.meets(self.tolerance) and len(self.unsolved) == 0

    @property
    def worst_start(self) -> Array:
        """The start from which the law did worst."""
        return np.array(self.starts[np.argmax(self.law.excess)])

    @property
    def verdict(self) -> str:
        """The outcome in plain words."""
        count, lost = len(self.starts), int(np.isinf(self.law.excess).sum())
        outcome = "is NOT SHOWN to meet" if self.law.meets(self.tolerance) else "MISSES"
        sentences = [
            f"The law {'meets' if self.passed else outcome} its tolerance of "
            f"{percent(self.tolerance)} mean and {percent(WORST_FACTOR * self.tolerance)} worst "
            "excess cost.",
            f"The loop did not converge from {lost} of {count} fresh starts."
            if lost
            else f"The loop converged from all {count} fresh starts.",
        ]
        if lost < count:
            sentences.append(
                f"{'From the others it' if lost else 'It'} cost {percent(self.law.mean)} more than "
                f"the optimum on average and {percent(self.law.worst)} at worst."
            )
        if beaten := int(((self.law.excess == 0) & (self.optimal_cost > 0)).sum()):
            sentences.append(f"From {beaten} no cheaper way than the law's own is known.")
        if len(self.unsolved):
            sentences.append(f"Another {len(self.unsolved)} could not be judged.")
        return " ".join([*sentences, "This is sampled evidence, not a proof."])

    def __repr__(self) -> str:
        return f"Validation(passed={self.passed}, law={self.law}, lqr={self.lqr})"


@dataclass(frozen=True)
class Candidate:
    """A law that a design tried, and how it did on held-out starts after `samples` solves."""

    summary: str
    samples: int
    mean: float
    worst: float
    converged: float


@dataclass(frozen=True, eq=False, repr=False)
class Training:
    """What went into a law.

    Attributes:
        seed: the design's seed.
        solved: how many optimal trajectories there were to fit; the last held-out ones are not.
        resolved: how many of them moved to a cheaper optimum when solved from a neighbour's.
        failed_starts, reasons: the starts (k, n), held-out ones too, that gave none, and why.
        candidates: every law that was tried, in order. A summary names the period if it was longer
            than the law's.
    """

    seed: int
    solved: int
    resolved: int
    failed_starts: Array
    reasons: tuple[str, ...]
    candidates: tuple[Candidate, ...]

    @property
    def summary(self) -> str:
        """The counts in one line."""
        return (
            f"{self.solved} starts solved, {len(self.reasons)} failed, "
            f"{self.resolved} moved to a cheaper optimum"
        )

    def __repr__(self) -> str:
        return f"Training({self.summary})"
