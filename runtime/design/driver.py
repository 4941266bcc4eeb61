"""From a problem and a region to a validated law: sample, fit, try, sample where it is worst."""

import math
import warnings
from dataclasses import replace
from typing import Any

from optihold import limits
from optihold.base.arrays import as_count, as_positive
from optihold.errors import InputError, OptiholdWarning
from optihold.runtime.design.branches.choice import Branches, room_for
from optihold.runtime.design.closed_loop import Trial
from optihold.runtime.design.data_generation import Sampler, StageProgress, trial_of
from optihold.runtime.design.evidence import Budget, Evidence, validate, value_error
from optihold.runtime.design.fitting import Fitter, ValueFitter
from optihold.runtime.design.network.driver import design_network
from optihold.runtime.design.rivals import needs_network, try_network
from optihold.runtime.design.selection import Scored, Selection
from optihold.runtime.design.surrogate import pace_for
from optihold.runtime.design.training_set import TrainingSet
from optihold.runtime.design.validation.optima import SampledOptima
from optihold.runtime.design.work import Work
from optihold.runtime.laws.families import FAMILIES
from optihold.runtime.laws.families.correction import Family
from optihold.runtime.laws.families.network import Network
from optihold.runtime.laws.families.piecewise.family import Piecewise
from optihold.runtime.laws.law import Law, lqr_law
from optihold.runtime.laws.regions import Region, check_region
from optihold.runtime.laws.validation import Performance
from optihold.runtime.problem.sampled import SampledProblem
from optihold.runtime.solvers.solver import BatchSolver, Options

# The search's budget at effort=1: more reaches the tolerance on harder plants, and waits longer.
_WORK = 24.0
# The most starts at effort=1: more cover a region better, and take more memory.
_MOST_SAMPLES = 16_000
# A piecewise law keeps less of each, and may have this many times as many.
_BRANCH_SAMPLES = 2
# Starts to validate on, and the share of the budget that they may take on top of the search's.
# More of either find rarer failures, later.
_VALIDATION_STARTS, _VALIDATION_SHARE = 200, 0.5
# Solves are this many times more accurate than the tolerance, within these limits. Tighter ones
# take more iterations, and looser ones put noise into the fits.
_SOLVE_ACCURACY, _TIGHTEST_SOLVE, _LOOSEST_SOLVE = 100, 1e-10, 1e-6
# A round begins only if this many times the last one's work is left: less overruns the budget.
_ROUND_GROWTH = 1.5
# The value function may be as large as the law or have this size for each state, up to a limit and
# with so many nodes for each unit of size. Larger ones estimate better, and are slower to fit.
_VALUE_SIZE_PER_STATE, _MOST_VALUE_SIZE, _NODES_PER_VALUE_SIZE = 100, 1000, 2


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
    max_bytes: int | None = None,
) -> Law:
    """A near-optimal law for starts in `region`. Warns if it misses `tolerance`.

    Args:
        tolerance: the mean excess closed-loop cost to reach, as a fraction. The worst start may
            have ten times as much.
        family: "polynomial", "rbf", "mls", "piecewise", "network", or "auto" to choose by held-out
            closed-loop cost. Only a network serves state limits, rates or a delay.
        degree, size: fix a polynomial's degree, the number of centres or nodes, the most numbers in
            a piecewise law, or a network's width.
        samples: the most starts to train on.
        effort: multiplies the work after which the search stops short of the tolerance.
        method: how optimal trajectories are found, as in `Problem.solve`.
        max_bytes: the most flash that the law may take, as `Law.flash_bytes` counts it in float.
    """
    check_region(region, problem.n)
    seed, tolerance = as_count(seed, "seed", least=0), as_positive(tolerance, "tolerance")
    asked, family = family, _family_for(problem, family, degree)
    capacities = _capacities(problem.n, family, degree=degree, size=size)
    flash = _flash_for(problem, max_bytes)
    work = Work(_WORK * as_positive(effort, "effort"))
    most = int(_MOST_SAMPLES * max(effort, 1)) if samples is None else as_count(samples, "samples")
    accuracy = min(max(tolerance / _SOLVE_ACCURACY, _TIGHTEST_SOLVE), _LOOSEST_SOLVE)
    options = Options(method=method, tolerance=accuracy, seed=seed)
    report = progress or (lambda stage, done, total: None)

    free = degree is None and size is None
    is_open = free and family == "auto"
    for_network: dict[str, Any] = {"solver": solver, "progress": report, "tolerance": tolerance}
    for_network |= {"effort": effort, "samples": most, "max_bytes": flash}
    if family == Network.family or (
        is_open and needs_network(problem, region, solver, options, report, tolerance)
    ):
        for_network |= {"width": size, "allow_lqr": free and asked == "auto"}
        return design_network(problem, region, seed=seed, method=method, **for_network)

    sampler = Sampler(problem, solver, options, report, work, pace_for(tolerance))
    branch_room = _BRANCH_SAMPLES * most if samples is None else most
    data = TrainingSet(sampler, region, seed, most, work, branch_room)
    base = lqr_law(sampler.problem)
    allow_lqr = free and family in ("auto", base.family)
    sizes: dict[str, Any] = {"allow_lqr": allow_lqr, "max_bytes": flash, "may_shrink": free}
    selection = Selection(sampler.problem, capacities, tolerance, work, report, **sizes)
    room = room_for(sampler, size, max_bytes) if family == "piecewise" or is_open else 0
    if family == "piecewise" and not room:
        raise InputError(
            f"No piecewise law fits max_bytes={flash:,}. Raise it, or leave out family."
        )
    branches = Branches(data, sampler, selection, work, room)
    best, trial = (
        branches.search()
        if family == "piecewise"
        else _search(base, data, selection, branches, work)
    )
    best = replace(best, law=_with_value(best.law, ValueFitter(base, data.nodes(), work), trial))
    # A smooth network cannot beat a piecewise law at a jump, unless flash is too short for that.
    is_open &= sampler.stretch == 1 and (max_bytes is not None or not branches.has_jumps)
    if is_open and not Performance(best.excess).meets(tolerance):
        rival = try_network(problem, region, selection, trial, options=options, **for_network)
        best = rival if rival and rival.score < best.score else best
    is_piecewise = isinstance(best.law.correction, Piecewise)
    law, candidates = best.law, selection.candidates
    if sampler.stretch > 1:
        if is_piecewise:
            law = branches.retimed(law)
        else:
            law = _refitted(law, Fitter(lqr_law(problem), data.nodes(retimed=True), work), flash)
        period = f" at h = {sampler.problem.h:.3g}"
        candidates = [replace(each, summary=each.summary + period) for each in candidates]

    usual = sampler.budget_share * work.allowed * _VALIDATION_SHARE
    count = work.affordable_starts(_VALIDATION_STARTS, usual, sampler.cold_cost, _VALIDATION_SHARE)
    evidence = validate(
        law,
        problem,
        region,
        solver=solver,
        tolerance=tolerance,
        budget=Budget.after(work, count),
        seed=seed,
        progress=report,
        optima=SampledOptima(sampler, [*data.samples, *data.branch_samples], work),
    )
    if best.score <= selection.aim:
        ending = "The search ended at a law that did well on its held-out starts. Try another seed."
    elif len(data.branch_samples) >= branch_room if is_piecewise else data.room == 0:
        most = branch_room if is_piecewise else most
        ending = f"The search ended at its limit of {most} samples. Raise samples."
    else:
        ending = f"The search ended at its budget, effort={effort:g}. Raise effort."
    if not free or family != "auto":
        fixed = "degree" if degree is not None else "size" if size is not None else "family"
        ending += f" Leaving out {fixed} lets it try other laws."
    _warn(evidence, ending, effort)
    # The description keeps the problem as the user posed it, an automatic step count included.
    return replace(
        law,
        description=problem.description,
        region=region,
        validation=evidence.validation,
        training=data.record(candidates),
    )


def _search(
    base: Law, data: TrainingSet, selection: Selection, branches: Branches, work: Work
) -> tuple[Scored, Trial]:
    """Rounds of fitting and sampling, until a law reaches the aim or the budget is spent."""
    while True:
        held_out = data.held_out()
        trial, nodes = trial_of(held_out), data.nodes()
        before = work.done
        best = selection.choose(Fitter(base, nodes, work), trial, len(data.samples))
        next_round = _ROUND_GROWTH * (work.done - before)
        is_last = best.score <= selection.aim or data.room == 0 or work.left < next_round
        is_last |= not selection.has_room
        if found := branches.better_than(best, is_last=is_last):
            return found
        if is_last:
            return best, trial
        data.grow(held_out, best, selection.aim)


def _refitted(law: Law, fitter: Fitter, max_bytes: float) -> Law:
    """A law of the same family, capacity and value correction, for the fitter's problem."""
    family, capacity = type(law.correction), law.correction.capacity
    refitted = fitter.law_within(family, capacity, max_bytes, may_shrink=True)
    return replace(refitted, value_correction=law.value_correction)


def _warn(evidence: Evidence, ending: str, effort: float) -> None:
    """Say what the law misses and what the budget cut short, with the limit that did it."""
    validation, sentences = evidence.validation, []
    if not validation.passed:
        sentences.append(validation.verdict)
    if validation.is_missed and validation.law.meets(validation.tolerance):
        sentences.append(
            f"It meets it from the random starts, and does worst from {validation.worst_start}. "
            "Shrink the region, or accept a larger tolerance."
        )
    elif validation.is_missed:
        sentences.append(f"{ending} Or shrink the region, or accept a larger tolerance.")
    sentences += evidence.remarks(effort)
    for message in filter(None, [*evidence.warnings, " ".join(sentences)]):
        warnings.warn(message, OptiholdWarning, stacklevel=4)


def _with_value(law: Law, fitter: ValueFitter, trial: Trial) -> Law:
    """The law with the best of a few value functions."""
    wanted = max(law.correction.size, _VALUE_SIZE_PER_STATE * law.n)
    most = min(wanted, _MOST_VALUE_SIZE, len(fitter) // _NODES_PER_VALUE_SIZE)
    fits = [
        fitter.fit(family, capacity)
        for family in FAMILIES.values()
        for capacity in family.value_capacities(law.n, most)
    ]
    laws = [law, *(replace(law, value_correction=fit) for fit in fits)]
    return min(laws, key=lambda each: value_error(each, trial.starts, trial.optimal_cost))


def _family_for(problem: SampledProblem, name: str, degree: int | None) -> str:
    """The one that was asked for, or a network if nothing else can serve the problem."""
    if problem.is_plain or name not in ("auto", *FAMILIES):
        return name
    if name not in ("auto", Network.family) or degree is not None:
        raise InputError(
            "Only a network serves state bounds, constraints, rates, a delay or an equilibrium on "
            f"an input bound. Leave out {'family' if degree is None else 'degree'}."
        )
    return Network.family


def _flash_for(problem: SampledProblem, max_bytes: int | None) -> float:
    if max_bytes is None:
        return math.inf
    if (flash := as_count(max_bytes, "max_bytes")) < (least := lqr_law(problem).flash_bytes()):
        raise InputError(
            f"No law fits max_bytes={flash:,}: LQR alone takes {least:,} bytes in float. "
            "Raise max_bytes."
        )
    return flash


def _capacities(n: int, name: str, **fixed: int | None) -> dict[Family, list[int]]:
    """The capacities to try for each family that the user allows. `fixed` is by keyword."""
    if name not in ("auto", *FAMILIES):
        raise InputError(f'family must be "auto" or one of {tuple(FAMILIES)}; got {name!r}.')
    # These two have searches of their own, and sizes on other scales.
    smooth = [each for each in FAMILIES.values() if each not in (Piecewise, Network)]
    families = smooth if name == "auto" else [FAMILIES[name]]
    if given := {keyword: value for keyword, value in fixed.items() if value is not None}:
        families = [each for each in families if {each.capacity_keyword} == given.keys()]
        if not families:
            uses = (f"{keyword} for family={_names_taking(keyword)}" for keyword in fixed)
            raise InputError(f"Pass {', and '.join(uses)}.")
        return {each: [_checked(each, given[each.capacity_keyword], n)] for each in families}
    if any(each.capacities(n) for each in families):
        return {each: each.capacities(n) for each in families}
    return {each: [_checked(each, each.least_capacity, n)] for each in families}


def _names_taking(keyword: str) -> str:
    names = (name for name, family in FAMILIES.items() if family.capacity_keyword == keyword)
    return " or ".join(f'"{name}"' for name in names)


def _checked(family: Family, given: int, n: int) -> int:
    capacity = family.checked_capacity(given)
    size = family.size_at(capacity, n)
    limit = min(limits.MAX_BASIS_SIZE, family.largest_size(limits.MAX_WORKSPACE_BYTES))
    limits.check_limit("The basis size", size, limit, "Choose a smaller degree or size.")
    return capacity
