"""From a problem and a region to a validated law: sample, fit, try, and sample where it is worst."""

import math
import warnings
from dataclasses import replace

import numpy as np

from optihold import limits
from optihold.errors import ConvergenceError, InputError, OptiholdWarning
from optihold.runtime.arrays import Array, as_count, as_positive
from optihold.runtime.closed_loop import Trial
from optihold.runtime.evidence import validate, value_error
from optihold.runtime.fitting import Fitter, ValueFitter
from optihold.runtime.laws.law import Law, lqr_law
from optihold.runtime.laws.polynomial import MAX_DEGREE, term_count
from optihold.runtime.laws.validation import Training
from optihold.runtime.nodes import joined
from optihold.runtime.regions import Points, Region
from optihold.runtime.results import Failure
from optihold.runtime.sampled import SampledProblem
from optihold.runtime.sampling import Progress, Sample, Sampler, trial_of
from optihold.runtime.selection import FAMILIES, Scored, Selection, ladder, troubled_states
from optihold.runtime.solver import Options, Solver
from optihold.runtime.work import Work

_WORK = 25.0
_FIRST_SAMPLES, _MOST_SAMPLES = 256, 16_000
_VALIDATION_STARTS = 200
# However dear solves are, no set of starts is smaller than this.
_FEWEST = 48


def design(
    problem: SampledProblem,
    region: Region,
    *,
    seed: int = 0,
    solver: Solver,
    progress: Progress | None = None,
    tolerance: float = 1e-4,
    family: str = "auto",
    degree: int | None = None,
    size: int | None = None,
    samples: int | None = None,
    effort: float = 1.0,
    method: str = "auto",
) -> Law:
    """A near-optimal law for starts in `region`. Warns if it misses `tolerance`.

    Args:
        tolerance: the mean excess closed-loop cost to reach, as a fraction. The worst start may
            have ten times as much.
        family: "polynomial", "rbf", "mls", or "auto" to choose by held-out closed-loop cost.
        degree, size: fix a polynomial's degree, or the number of centres or nodes.
        samples: the most starts to train on.
        effort: multiplies the work after which the search stops short of the tolerance.
        method: how optimal trajectories are found, as in `Problem.solve`.
    """
    _check_region(region, problem.n)
    seed, tolerance = as_count(seed, "seed", least=0), as_positive(tolerance, "tolerance")
    ladders = _ladders(problem.n, family, degree, size)
    work = Work(_WORK * as_positive(effort, "effort"))
    most = int(_MOST_SAMPLES * max(effort, 1)) if samples is None else as_count(samples, "samples")
    options = Options(method=method, tolerance=min(max(tolerance / 100, 1e-10), 1e-6), seed=seed)
    report = progress or (lambda stage, done, total: None)

    sampler = Sampler(problem, solver, options, report, work)
    data = _TrainingSet(sampler, region, seed, most, work)
    selection = Selection(sampler.problem, ladders, tolerance, work, report)
    # The description keeps the problem as the user posed it, an automatic RK4 count included.
    base = replace(lqr_law(sampler.problem), description=problem.description)
    law = _search(base, data, selection, work)
    count = _affordable(_VALIDATION_STARTS, work.allowed / 2, sampler.thorough_cost)
    validation = validate(law, sampler, data.fresh_starts(count), data.samples, tolerance)
    if not validation.passed:
        remedy = "Shrink the region, raise effort or samples, or accept a larger tolerance."
        warnings.warn(f"{validation.verdict} {remedy}", OptiholdWarning, stacklevel=3)
    return replace(law, region=region, validation=validation, training=data.record(selection))


class _TrainingSet:
    """The samples that are fitted, and the starts that failed."""

    def __init__(self, sampler: Sampler, region: Region, seed: int, most: int, work: Work) -> None:
        self._sampler, self._region, self._seed, self._work = sampler, region, seed, work
        self._random = np.random.default_rng(seed)
        self._cover_seed = self.new_seed()
        self._failures: list[tuple[Array, str]] = []
        self.samples: list[Sample] = []
        given = len(region.points) if isinstance(region, Points) else 0
        starts = region.cover(min(max(_FIRST_SAMPLES, given), most), self._cover_seed)
        sampler.calibrate(starts)
        self._covered = _affordable(len(starts), work.allowed / 4, sampler.usual_cost)
        self.room = most - self._covered
        self.samples = self._solved(starts[: self._covered], "Solving")
        if not any(sample.cost > 0 for sample in self.samples):
            raise self._nothing_to_fit()

    def new_seed(self) -> int:
        return int(self._random.integers(2**63))

    def fresh_starts(self, count: int) -> Array:
        return self._region.sample(count, self.new_seed())

    def held_out(self) -> list[Sample]:
        """Fresh solved starts, more of them as the law's faults get rarer."""
        count = self._share(min(max(len(self.samples) // 2, 128), 1024), 0.15)
        return self._solved(self.fresh_starts(count), "Solving held-out starts") or self.samples

    def grow(self, held_out: list[Sample], best: Scored, aim: float) -> None:
        """Add states of the worst runs, the held-out starts that are now spent, and Sobol points."""
        count = min(self._share(len(self.samples), 0.3), self.room)
        visited, rows = troubled_states(best, (count + 1) // 2, aim, self.new_seed())
        start_costs = np.array([held_out[row].cost for row in rows])
        first, self._covered = self._covered, self._covered + count - len(visited)
        self.room -= count
        if held_out is not self.samples:
            self.samples += held_out[: self.room]
            self.room -= min(len(held_out), self.room)
        self.samples += self._solved(visited, "Solving where the law is worst", start_costs)
        spread = self._region.cover(self._covered, self._cover_seed)[first:]
        self.samples += self._solved(spread, "Solving")
        self._sampler.reconcile(self.samples, [])

    def record(self, selection: Selection) -> Training:
        return Training(
            seed=self._seed,
            solved=len(self.samples),
            resolved=sum(sample.resolved for sample in self.samples),
            failed_starts=np.reshape([x for x, _ in self._failures], (-1, self._region.n)),
            reasons=tuple(reason for _, reason in self._failures),
            candidates=tuple(selection.candidates),
        )

    def _share(self, wanted: int, part: float) -> int:
        return _affordable(wanted, part * self._work.left, self._sampler.usual_cost)

    def _solved(self, starts: Array, stage: str, start_costs: Array | None = None) -> list[Sample]:
        results = self._sampler.solve(stage, starts, self.samples, start_costs)
        self._failures += [
            (start, found.reason)
            for start, found in zip(starts, results, strict=True)
            if isinstance(found, Failure)
        ]
        solved = [found for found in results if isinstance(found, Sample)]
        self._sampler.reconcile(solved, self.samples)
        return solved

    def _nothing_to_fit(self) -> Exception:
        if not self._failures:
            return InputError("The region holds only the equilibrium. Give it some width.")
        start, reason = self._failures[0]
        return ConvergenceError(
            f"None of {len(self._failures)} starts in the region could be solved. Shrink the "
            f"region, and check its units. From {start}: {reason}"
        )


def _search(base: Law, data: _TrainingSet, selection: Selection, work: Work) -> Law:
    """Rounds of fitting and sampling, until a law reaches the aim or the budget is spent."""
    while True:
        held_out = data.held_out()
        trial, nodes = trial_of(held_out), joined([sample.nodes for sample in data.samples])
        before = work.done
        best = selection.choose(Fitter(base, nodes, work), trial, len(data.samples))
        if best.score <= selection.aim or data.room == 0 or work.left < 1.5 * (work.done - before):
            return _with_value(best.law, ValueFitter(base, nodes, work), trial)
        data.grow(held_out, best, selection.aim)


def _with_value(law: Law, fitter: ValueFitter, trial: Trial) -> Law:
    """The law with the best of a few value functions."""
    most = min(max(law.correction.size, 500), 1000, len(fitter) // 2)
    degrees = [d for d in range(3, 13) if term_count(law.n, d) <= most]
    fits = [*(fitter.fit("polynomial", d) for d in degrees[-3::2]), fitter.fit("mls", 1000)]
    laws = [law, *(replace(law, value_correction=fit) for fit in fits)]
    return min(laws, key=lambda each: value_error(each, trial.starts, trial.optimal_cost))


def _affordable(wanted: int, work: float, cost_of_one: float) -> int:
    return min(wanted, max(int(work / cost_of_one), _FEWEST))


def _check_region(region: object, n: int) -> None:
    if not isinstance(region, Region):
        raise InputError(
            f"region must be a Box, a Tube or Points; got {region!r:.60}. "
            "For example, pass optihold.Box(lower, upper)."
        )
    if region.n != n:
        raise InputError(f"The region has {region.n} states and the plant has {n}. Match them.")


def _ladders(n: int, family: str, degree: int | None, size: int | None) -> dict[str, list[int]]:
    """The sizes to try for each family that the user allows."""
    if family not in ("auto", *FAMILIES):
        raise InputError(f'family must be "auto" or one of {FAMILIES}; got {family!r}.')
    if (degree is not None and (size is not None or family in ("rbf", "mls"))) or (
        size is not None and family == "polynomial"
    ):
        raise InputError('Pass degree for family="polynomial", and size for "rbf" or "mls".')
    families = FAMILIES if family == "auto" else (family,)
    if size is not None:
        size = as_count(size, "size", least=2)
        _check_basis(size, fitted=family != "mls")
        return {name: [size] for name in families if name != "polynomial"}
    if degree is not None or (family == "polynomial" and not ladder(family, n)):
        degree = 2 if degree is None else as_count(degree, "degree")
        limits.check_limit("degree", degree, MAX_DEGREE, "Choose a lower one.")
        _check_basis(term_count(n, degree), fitted=True)
        return {"polynomial": [degree]}
    return {name: ladder(name, n) for name in families}


def _check_basis(size: int, *, fitted: bool) -> None:
    # Least squares holds up to four square matrices of doubles.
    in_memory = math.isqrt(limits.MAX_WORKSPACE_BYTES // 32) if fitted else size
    limit = min(limits.MAX_BASIS_SIZE, in_memory)
    limits.check_limit("The basis size", size, limit, "Choose a smaller degree or size.")
