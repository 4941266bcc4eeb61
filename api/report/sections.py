"""The report's sections on many closed loops, margins and robustness. Each may be empty."""

import math
from collections.abc import Iterator

from optihold.report.markup import Markup, heading, joined, note, table
from optihold.runtime.laws.display import largest_offset, signed
from optihold.runtime.laws.law import Law
from optihold.runtime.laws.survey import ALLOWED_VIOLATION, CONFIDENCE, Margin, Survey
from optihold.runtime.laws.validation import Validation, percent, share

_PARAMETER_ERRORS_SHOWN = 12


def confidence(validation: Validation) -> Markup:
    rows = [*_bounds(validation), *(_counts(validation.survey) if validation.survey else ())]
    if not rows:
        return Markup()
    remark = (
        f"Bounds are one-sided, at {CONFIDENCE:.0%} confidence. A loop fails if it does not "
        "converge or breaks a hard limit. Only a random sample of the failed loops is solved, and "
        "the shares are estimated from it."
    )
    return joined([heading("How sure this is"), table((), rows), note(remark)])


def _bounds(validation: Validation) -> Iterator[tuple[str, str]]:
    if math.isfinite(validation.mean_bound):
        count = len(validation.law.good_excess)
        among = " where the loop does not fail" * (count < len(validation.starts))
        yield (
            "Mean excess cost",
            f"below {percent(validation.mean_bound)}{among}, by {count} starts",
        )
    if validation.searched:
        count = len(validation.searched.starts)
        yield "Worst excess cost", f"{percent(validation.worst)}, after a search of {count} more"


def _counts(survey: Survey) -> Iterator[tuple[str, str]]:
    has_limits = not math.isnan(survey.wrongly_accepted)
    yield "Closed loops in compiled code", f"{survey.count:,}, of which {survey.failed:,} failed"
    if survey.failed:
        yield (
            "Failed loops that were solved",
            f"{survey.checked}: {survey.infeasible} are infeasible, and {survey.confirmed} failed "
            "again or could not be judged",
        )
    yield (
        f"{'Feasible starts' if has_limits else 'Starts'} that fail",
        f"{percent(survey.failure_share)}, and below {percent(survey.failure_bound)}{survey.scope}",
    )
    if has_limits:
        yield "Feasible part of the region", share(survey.feasible_share)
        yield "Feasible starts that keep every hard limit", share(survey.kept_share)
        yield "law.feasible is wrongly true at", f"{percent(survey.wrongly_accepted)} of the starts"
        yield (
            "law.feasible is wrongly false at",
            f"{percent(survey.wrongly_rejected)} of the starts",
        )


def margins(validation: Validation) -> Markup:
    if not validation.margins:
        return Markup()
    ordered = sorted(validation.margins, key=lambda it: (it.kind in ("input", "rate"), it.share))
    rows = (
        [it.name, f"{it.least:.4g}", f"{it.scale:.4g}", percent(it.share), _outcome(it)]
        for it in ordered
    )
    header = ["Limit", "Least margin", "Scale", "Margin over scale", "Outcome"]
    remark = (
        "The least over the law's loops from feasible starts, in each limit's own units. A "
        f"negative margin is a violation, and one within {percent(ALLOWED_VIOLATION)} of the "
        "scale counts as kept."
    )
    return joined([heading("Limits"), table(header, rows), note(remark)])


def _outcome(margin: Margin) -> str:
    if margin.is_kept:
        return "kept"
    return "BROKEN" if margin.is_hard else "exceeded, at its price"


def robustness(law: Law, validation: Validation) -> Markup:
    if not (every := validation.robustness):
        return Markup()
    wrong = sorted((it for it in every if it.kind == "parameter"), key=lambda it: it.harm)[::-1]
    shown = [*(it for it in every if it.kind != "parameter"), *wrong[:_PARAMETER_ERRORS_SHOWN]]
    has_limits = not math.isnan(every[0].kept)
    header = ["What if", "Settle", "Cost", "Offset", *["Keep the limits"] * has_limits]
    rows = (
        [it.name, share(it.settled), signed(it.cost), largest_offset(law, it)]
        + [share(it.kept)] * has_limits
        for it in shown
    )
    remark = (
        f"This is no part of the verdict. Each row runs {every[0].starts} loops for "
        f"{every[0].periods} periods, from starts that the law otherwise serves. A parameter is "
        "changed in the plant alone. Cost and offset are those of the loops that settle, beside "
        "the undisturbed ones."
    )
    if len(shown) < len(every):
        remark += f" The law's file has {len(every) - len(shown)} milder parameter errors too."
    return joined([heading("Robustness"), table(header, rows), note(remark)])
