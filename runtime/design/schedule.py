"""From a problem with ranges of parameters to one validated law for all of them."""

import math
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from optihold import limits
from optihold.base.arrays import as_count, as_positive
from optihold.errors import InputError, OptiholdWarning
from optihold.runtime.design.data_generation import StageProgress
from optihold.runtime.design.evidence import Budget, Evidence, validate
from optihold.runtime.design.network.case import Case
from optihold.runtime.design.network.driver import train_network
from optihold.runtime.design.schedule_search import PolynomialSearch
from optihold.runtime.design.schedule_series import Variants, scheduled_lqr
from optihold.runtime.design.work import Work
from optihold.runtime.laws.families.network import Network
from optihold.runtime.laws.families.polynomial import Polynomial
from optihold.runtime.laws.law import Law
from optihold.runtime.laws.regions import Region, check_region
from optihold.runtime.laws.validation import WORST_FACTOR
from optihold.runtime.solvers.solver import BatchSolver, Options

# The polynomial search's budget at effort=1, and a validation's. More reach the tolerance on harder
# plants, or find rarer failures, and wait longer.
_WORK, _VALIDATION_WORK = 16.0, 8.0
# A validation's starts for each parameter, and the share of its work that its many loops and its
# searches each get on top: after a polynomial search alone, and after a network's.
_VALIDATION_STARTS, _POLYNOMIAL_EXTRA, _NETWORK_EXTRA = 240, 0.05, 0.4
# The most starts at effort=1: more cover a region better, and take more memory.
_MOST_SAMPLES = 16_000
# Solves are this many times more accurate than the tolerance, within these limits. Tighter ones
# take more iterations.
_SOLVE_ACCURACY, _TIGHTEST_SOLVE, _LOOSEST_SOLVE = 100, 1e-10, 1e-6
# A network is trained at so many values for each parameter, up to a limit. More leave smaller gaps
# between them, and each takes a set-up.
_CASES, _MOST_CASES = 24, 96


def design_scheduled(
    variants: Variants,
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
    """As `driver.design`. A polynomial is tried first, and a network if that misses `tolerance`."""
    check_region(region, variants.posed.n)
    seed, tolerance = as_count(seed, "seed", least=0), as_positive(tolerance, "tolerance")
    effort, report = as_positive(effort, "effort"), progress or (lambda stage, done, total: None)
    most = int(_MOST_SAMPLES * max(effort, 1)) if samples is None else as_count(samples, "samples")
    flash = math.inf if max_bytes is None else as_count(max_bytes, "max_bytes")
    degrees, may_train = _choices(variants, family, degree, size)
    accuracy = min(max(tolerance / _SOLVE_ACCURACY, _TIGHTEST_SOLVE), _LOOSEST_SOLVE)
    options = Options(method=method, tolerance=accuracy, seed=seed)
    random = np.random.default_rng([seed, 3])

    def evidence_on(law: Law, budget: Budget, seed: int) -> Evidence:
        return validate(
            law,
            lambda values: variants.problem(values, None),
            region,
            solver=solver,
            tolerance=tolerance,
            budget=budget,
            seed=seed,
            method=method,
            progress=report,
        )

    report("Following the equilibrium", 0, 1)
    base = replace(scheduled_lqr(variants, region, is_compact=flash < math.inf), region=region)
    report("Following the equilibrium", 1, 1)
    if base.flash_bytes() > flash:
        raise InputError(
            f"The scheduled LQR law alone takes {base.flash_bytes():,} bytes in float, and "
            f"max_bytes is {flash:,}. Raise max_bytes, or narrow the schedule."
        )
    laws: list[Law] = []
    if degrees:
        work = Work(_WORK * effort)
        search = PolynomialSearch(variants, base, region, solver, options, report, work, most)
        laws.append(replace(search.run(degrees, tolerance, flash), training=search.record()))
        may_train &= search.score > tolerance
    if may_train:
        settings = {"solver": solver, "options": options, "progress": report, "effort": effort}
        sizes = {"tolerance": tolerance, "samples": most, "width": size, "max_bytes": flash}
        # A budget too small for any network still leaves the polynomial.
        with suppress(*[InputError] * bool(laws and max_bytes)):
            laws.append(_network(variants, base, region, random, **settings, **sizes))
    solving, solves = _VALIDATION_WORK * max(effort, 1), _VALIDATION_STARTS * len(variants.names)
    law, plain = laws[0], Budget(solving, 0, 0, solves)
    if len(laws) > 1:  # By other starts than those of the verdict.
        law = _better(laws, lambda each: evidence_on(each, plain, seed + 1))
    extra = _VALIDATION_WORK * effort * (_NETWORK_EXTRA if may_train else _POLYNOMIAL_EXTRA)
    evidence = evidence_on(law, replace(plain, looping=extra, searching=extra), seed)
    validation, told = evidence.validation, list(evidence.warnings)
    if not validation.passed:
        given = {"samples": samples, "max_bytes": max_bytes, "degree": degree, "size": size}
        given_limits = [f"{name}={value}" for name, value in given.items() if value is not None]
        told.append(
            f"{validation.verdict} The search was limited by "
            f"{' and '.join([f'effort={effort:g}', *given_limits])}. Raise that, shrink the region "
            "or the schedule's ranges, or accept a larger tolerance."
        )
    for message in filter(None, [*told, " ".join(evidence.remarks(effort))]):
        warnings.warn(message, OptiholdWarning, stacklevel=3)
    return replace(law, validation=validation)


def _choices(
    variants: Variants, family: str, degree: int | None, size: int | None
) -> tuple[list[int], bool]:
    """The polynomials' degrees to try, and whether a network may be trained."""
    posed = variants.posed
    width = posed.start_size + len(variants.names)
    if family not in ("auto", Polynomial.family, Network.family):
        raise InputError(
            f'With a schedule, family must be "auto", "polynomial" or "network"; got {family!r}.'
        )
    is_polynomial = family == Polynomial.family or degree is not None
    is_network = family == Network.family or size is not None
    if is_polynomial and is_network:
        raise InputError('Pass degree for family="polynomial", and size for "network".')
    if size is not None:
        Network.checked_capacity(size)
    if is_polynomial and not posed.is_plain:
        raise InputError(
            "With a schedule, only a network serves state bounds, constraints, rates or a delay. "
            "Leave out family and degree."
        )
    if is_network or not posed.is_plain:
        return [], True
    if degree is None:
        return [1, *Polynomial.capacities(width)], not is_polynomial
    terms = Polynomial.size_at(Polynomial.checked_capacity(degree), width)
    most = Polynomial.largest_size(limits.MAX_WORKSPACE_BYTES)
    limits.check_limit("The basis size", terms, most, "Choose a smaller degree.")
    return [degree], False


def _network(
    variants: Variants, base: Law, region: Region, random: np.random.Generator, **settings: Any
) -> Law:
    assert base.schedule
    count = min(_CASES * len(variants.names), _MOST_CASES, settings["samples"])
    values = np.vstack([variants.defaults, variants.spread(count, int(random.integers(2**63)))])
    cases = [Case(variants.problem(each, None), base.schedule.scaled(each)) for each in values]
    law = train_network(base, cases, region, **settings).law
    assert law.training
    starts, scaled = np.hsplit(law.training.failed_starts, [law.start_size])
    failed = np.hstack([starts, variants.unscaled(scaled)])
    return replace(law, training=replace(law.training, failed_starts=failed))


def _better(laws: list[Law], evidence_on: Callable[[Law], Evidence]) -> Law:
    """The one that does best from the same starts, with a record of all the candidates."""

    def rank(law: Law) -> tuple[float, float]:
        result = evidence_on(law).validation.law
        return -result.converged - result.kept, max(result.mean, result.worst / WORST_FACTOR)

    best = min(laws, key=rank)
    assert best.training
    tried = tuple(each for law in laws if law.training for each in law.training.candidates)
    return replace(best, training=replace(best.training, candidates=tried))
