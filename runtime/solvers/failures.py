"""Why a solve failed, in words: what was seen, which limit ended it, and what can be changed."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from optihold.runtime.problem.sampled import SampledProblem
from optihold.runtime.solvers.options import Options

# More would bury the rest of the message.
_MOST_KINKS_NAMED = 3
_OF_KINK = {"jump": "has a jump", "kink": "has a kink", "switch": "switches between branches"}
_FINAL = ("TOO_STIFF", "OUT_OF_MEMORY", "INTERRUPTED")


class _Kink(NamedTuple):
    """A term that is not smooth. `kind` is "jump", "kink" or "switch"."""

    place: str
    term: str
    kind: str
    in_input: bool


def reason(
    problem: SampledProblem,
    options: Options,
    settings: Mapping[str, float],
    summary: Mapping[str, float],
) -> str:
    """The message for a compiled solve with these `settings` that ended in `summary`."""
    statuses = problem.kernels.module.STATUSES
    lost = []
    if summary["lost_equations"]:
        clause = problem.kernels.algebraic.end_of_branch(summary["lost_equations"])
        lost = [f"The search met a point where {clause}. A limit can keep the plant away from it."]
    if (status := statuses[int(summary["status"])]) in _FINAL:
        return " ".join([_final(problem, status, summary), *lost])
    if status == "INFEASIBLE":
        return " ".join([_infeasible(problem, options, summary), *lost])
    seen = {name for bit, name in enumerate(statuses) if int(summary["failures"]) >> bit & 1}
    findings = list(_findings(problem, seen, settings, summary))
    kinks = [] if problem.kernels.module.SMOOTH else list(_kinks(problem))
    remedies = _remedies(problem, options, seen)
    return " ".join(["No optimal trajectory was found.", *lost, *kinks, *findings, *remedies])


def _final(problem: SampledProblem, status: str, summary: Mapping[str, float]) -> str:
    steps = int(summary["steps"])
    if status == "INTERRUPTED":
        return "The solve was cancelled."
    if status == "OUT_OF_MEMORY":
        return "The solver ran out of memory. A longer h, or a lower max_horizon, needs less."
    needs = (
        f"The plant is too stiff for {problem.kernels.integrator.label} on the way from this "
        f"start: it needs about steps={steps}."
    )
    if problem.adaptive:
        return (
            f"{needs} That is past the limit, optihold.limits.MAX_STEPS or its memory. Shorten h."
        )
    other = ' or integrator="radau",' * (not problem.kernels.integrator.implicit)
    return f"{needs} Pass that or steps=None,{other} or shorten h."


def _infeasible(problem: SampledProblem, options: Options, summary: Mapping[str, float]) -> str:
    limit = problem.limits[int(summary["broken_limit"])]
    time = summary["broken_time"] + (problem.whole_delay * problem.h if limit.is_on_path else 0)
    harder = "a higher effort" if options.method == "auto" else 'method="auto"'
    soften = ", make it Soft" if limit.is_on_path else ""
    return (
        f"No feasible trajectory was found. The one that came nearest breaks {limit.name}, first "
        f"at t = {time:.6g} and there by {summary['violation']:.3g}. Widen that limit{soften}, "
        f"choose another start, or search further with {harder}."
    )


def _findings(
    problem: SampledProblem,
    seen: set[str],
    settings: Mapping[str, float],
    summary: Mapping[str, float],
) -> Iterator[str]:
    periods, limit = int(summary["periods"]), int(settings["max_iterations"])
    slowest = problem.time_scales.slowest
    if "TAIL_AT_LIMIT" in seen or "TAIL_UNSOLVED" in seen:
        why = "meets a limit" if "TAIL_AT_LIMIT" in seen else "could not be solved in long stages"
        yield (
            f"The tail of a slow mode {why}, so it had to be followed period by period. Its time "
            f"constant is {slowest:.3g} periods; a state so slow may be better as a parameter."
        )
    if "NO_APPROACH" in seen and periods < slowest:
        yield (
            f"Ever longer horizons, up to {periods:,} periods, did not bring the plant nearer to "
            f"its equilibrium, but its slowest time constant is {slowest:.3g} periods."
        )
    elif "NO_APPROACH" in seen:
        yield (
            f"Ever longer horizons, up to {periods:,} periods (a time of {periods * problem.h:.4g})"
            ", did not bring the plant nearer to its equilibrium: that is evidence, though no "
            "proof, that the start is unreachable."
        )
    if "SADDLE" in seen:
        yield "A stationary trajectory was a saddle point, and no minimum was found beside it."
    if "HORIZON_LIMIT" in seen:
        yield _horizon_limit(problem, int(settings["max_horizon"]))
    if "ITERATION_LIMIT" in seen:
        yield f"An attempt reached its iteration limit. Raise max_iterations, which is {limit:,}."
    elif "WORK_LIMIT" in seen:
        yield (
            f"The work that max_iterations allows ran out, on up to {periods:,} periods of "
            f"{int(summary['steps']):,} steps. Raise max_iterations, which is {limit:,}."
        )
    if "STALLED" in seen:
        yield "Newton's method stalled: no step lowered the cost and the defects between periods."
    if "NOT_FINITE" in seen:
        always = "every attempt" if seen == {"NOT_FINITE"} else "an attempt"
        step = ", or an implicit step did not converge" * problem.kernels.integrator.implicit
        yield f"In {always}, the plant, its cost or a derivative was not finite{step}."


def _horizon_limit(problem: SampledProblem, periods: int) -> str:
    told = f"had not settled after {periods:,} periods (a time of {periods * problem.h:.4g})"
    if periods < problem.solvers.horizon_limit:
        return f"A trajectory {told}, which is max_horizon. Raise that."
    return (
        f"A trajectory {told}, the most that MAX_HORIZON and MAX_HORIZON_BYTES in optihold.limits "
        "allow. Raise those, or lengthen h."
    )


def _kinks(problem: SampledProblem) -> Iterator[str]:
    """Newton's method assumes smoothness, so the user should know where there is none."""
    kinks = sorted(
        map(_Kink._make, dict.fromkeys(problem.find_kinks())), key=lambda kink: kink.kind != "jump"
    )
    for kink in kinks[:_MOST_KINKS_NAMED]:
        yield f"In {kink.place}, {kink.term} {_OF_KINK[kink.kind]}."
    if kinks:
        yield "Newton's method cannot converge to an optimum that lies on such a point."
    if any(kink.kind != "kink" for kink in kinks):
        yield "A jump can be rounded off, as sign(v) by tanh(k*v)."
    if any(kink.kind != "jump" for kink in kinks):
        yield "A kink can be rounded off, as Abs(v) by sqrt(v**2 + c**2) - c."
    if not problem.bounded and any(k.in_input and k.place != "the running cost" for k in kinks):
        yield "A saturation of an input is better given as input_bounds."


def _remedies(problem: SampledProblem, options: Options, seen: set[str]) -> Iterator[str]:
    if seen == {"NOT_FINITE"}:
        yield "Check that the start lies within the domain of the equations, and its units."
        return
    if not seen & {"NO_APPROACH", "SADDLE", "STALLED", "NOT_FINITE"}:
        return
    harder = "a higher effort" if options.method == "auto" else 'method="auto"'
    wider = "wider limits, " if problem.limits else "wider input bounds, " * problem.bounded
    yield f"Try {wider}{harder}, or a guess from a nearer start."
