"""From a problem and a region to a validated law: sample, fit, try, sample where it is worst."""

import math
import warnings
from dataclasses import replace

from optihold import limits
from optihold.base.arrays import as_count, as_positive
from optihold.errors import InputError, OptiholdWarning
from optihold.runtime.design.closed_loop import Trial
from optihold.runtime.design.data_generation import Sampler, StageProgress, trial_of
from optihold.runtime.design.evidence import Evidence, validate, value_error
from optihold.runtime.design.fitting import Fitter, ValueFitter
from optihold.runtime.design.selection import FAMILIES, Scored, Selection, ladder
from optihold.runtime.design.surrogate import pace_for
from optihold.runtime.design.training_set import TrainingSet
from optihold.runtime.design.work import Work, of_fit
from optihold.runtime.laws.families.polynomial import MAX_DEGREE, Polynomial, term_count
from optihold.runtime.laws.law import Law, lqr_law
from optihold.runtime.laws.regions import Region
from optihold.runtime.problem.sampled import SampledProblem
from optihold.runtime.solvers.solver import BatchSolver, Options

_WORK = 24.0
_MOST_SAMPLES = 16_000
_VALIDATION_STARTS = 200


def design(
    problem: SampledProblem,
    region: Region,
    *,
    seed: int = 0,
    solver: BatchSolver,
    progress: StageProgress | None = None,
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

    sampler = Sampler(problem, solver, options, report, work, pace_for(tolerance))
    data = TrainingSet(sampler, region, seed, most, work)
    free = degree is None and size is None
    allow_lqr = free and family in ("auto", "polynomial")
    selection = Selection(sampler.problem, ladders, tolerance, work, report, allow_lqr=allow_lqr)
    best = _search(lqr_law(sampler.problem), data, selection, work)
    law, candidates = best.law, selection.candidates
    if sampler.stretch > 1:
        law = _refitted(law, Fitter(lqr_law(problem), data.nodes(retimed=True), work))
        period = f" at h = {sampler.problem.h:.3g}"
        candidates = [replace(each, summary=each.summary + period) for each in candidates]

    usual = sampler.budget_share * work.allowed / 2
    count = work.affordable_starts(_VALIDATION_STARTS, usual, sampler.cold_cost, 0.5)
    evidence = validate(law, sampler, data.fresh_starts(count), data.samples, tolerance, work)
    if best.score <= selection.aim:
        ending = "The search ended at a law that did well on its held-out starts. Try another seed."
    elif data.room == 0:
        ending = f"The search ended at its limit of {most} samples. Raise samples."
    else:
        ending = f"The search ended at its budget, effort={effort:g}. Raise effort."
    if not free or family != "auto":
        fixed = "degree" if degree is not None else "size" if size is not None else "family"
        ending += f" Leaving out {fixed} lets it try other laws."
    _warn(evidence, ending, effort)
    # The description keeps the problem as the user posed it, an automatic RK4 count included.
    return replace(
        law,
        description=problem.description,
        region=region,
        validation=evidence.validation,
        training=data.record(candidates),
    )


def _search(base: Law, data: TrainingSet, selection: Selection, work: Work) -> Scored:
    """Rounds of fitting and sampling, until a law reaches the aim or the budget is spent."""
    while True:
        held_out = data.held_out()
        trial, nodes = trial_of(held_out), data.nodes()
        before = work.done
        best = selection.choose(Fitter(base, nodes, work), trial, len(data.samples))
        if best.score <= selection.aim or data.room == 0 or work.left < 1.5 * (work.done - before):
            return replace(best, law=_with_value(best.law, ValueFitter(base, nodes, work), trial))
        data.grow(held_out, best, selection.aim)


def _refitted(law: Law, fitter: Fitter) -> Law:
    """A law of the same family, size and value correction, for the fitter's problem."""
    chosen = law.correction
    size = chosen.degree if isinstance(chosen, Polynomial) else chosen.size
    correction = fitter.fit(law.family, size)
    return replace(fitter.base, correction=correction, value_correction=law.value_correction)


def _warn(evidence: Evidence, ending: str, effort: float) -> None:
    """Say what the law misses and what the budget cut short, with the limit that did it."""
    validation, sentences = evidence.validation, []
    if not validation.passed:
        sentences.append(validation.verdict)
    if not validation.law.meets(validation.tolerance):
        sentences.append(f"{ending} Or shrink the region, or accept a larger tolerance.")
    if evidence.cuts:
        sentences.append(f"The budget, effort={effort:g}, limited the validation; raise effort.")
        sentences += evidence.cuts
    if failures := evidence.failures:
        start = validation.unsolved[0]
        sentences.append(f"{len(failures)} starts were not solved. From {start}: {failures[0]}")
    for message in filter(None, [*evidence.warnings, " ".join(sentences)]):
        warnings.warn(message, OptiholdWarning, stacklevel=4)


def _with_value(law: Law, fitter: ValueFitter, trial: Trial) -> Law:
    """The law with the best of a few value functions."""
    most = min(max(law.correction.size, 100 * law.n), 1000, len(fitter) // 2)
    degrees = [d for d in range(3, 13) if term_count(law.n, d) <= most]
    nodes = 600 if of_fit("mls", 600, law.n, 1) < 1 else 200
    fits = [*(fitter.fit("polynomial", d) for d in degrees[-3::2]), fitter.fit("mls", nodes)]
    laws = [law, *(replace(law, value_correction=fit) for fit in fits)]
    return min(laws, key=lambda each: value_error(each, trial.starts, trial.optimal_cost))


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
