"""A design's evidence as one HTML file that needs nothing else."""

import base64
import os
import warnings
from collections.abc import Iterable, Iterator, Sequence
from html import escape
from importlib.resources import files
from pathlib import Path
from string import Template

import numpy as np

from optihold.base.arrays import Array
from optihold.base.atomic import write_atomically
from optihold.errors import InputError, OptiholdWarning
from optihold.interop.matching import check_same_problem
from optihold.io.numerals import spelt
from optihold.io.tables import named
from optihold.plots.lettering import can_draw
from optihold.problem import Problem
from optihold.report import mathml
from optihold.report import pictures as draw
from optihold.runtime.laws.law import Law
from optihold.runtime.laws.validation import Training, Validation, modulus, percent
from optihold.runtime.simulation.simulation import Simulation

_WORST_SHOWN = 5
_FAILURES_SHOWN = 50


class _Markup(str):
    """Text that is HTML already. Everything else is escaped."""


def write_report(
    path: str | os.PathLike[str],
    problem: Problem,
    law: Law,
    *,
    pictures: str | os.PathLike[str] | None = None,
) -> Path:
    """Write the report on a law that `problem` designed; `pictures` is a folder for its PNGs."""
    validation, training = law.validation, law.training
    if validation is None or training is None:
        raise InputError("This law has no validation to report. Pass one from problem.design.")
    check_same_problem(law, problem)
    hardest, worst = int(np.argmax(validation.optimal_cost)), int(np.argmax(validation.law.excess))
    responses = {k: _responses(problem, law, validation, k) for k in {hardest, worst}}
    images = {
        "responses": responses[hardest][0],
        "slices": draw.slices(problem, law),
        "excess": draw.excess(law, validation),
        "worst": responses[worst][0],
    }
    fields = {
        "name": law.name,
        "summary": f"LQR plus a correction: {law.summary}.",
        "outcome": "passed" if validation.passed else "missed",
        "verdict": validation.verdict,
        "comparison": _table(*comparison(validation)),
        "equations": _Markup("\n".join(map(_wide, mathml.equations(problem.plant)))),
        "facts": _table((), _facts(problem, law, validation)),
        "hardest_start": responses[hardest][1],
        "worst_start": responses[worst][1],
        "key": " ".join(_key(law)),
        "least_excess": percent(draw.LEAST_EXCESS),
        "worst_starts": _worst_starts(law, validation),
        "training": training.summary,
        "failures": _failures(law, training, validation),
        "candidates": _candidates(training),
    }
    for name, image in images.items():
        fields[name] = f"data:image/png;base64,{base64.b64encode(image).decode()}"
        if pictures is not None:
            write_atomically(Path(pictures) / f"{name}.png", image)
    template = Template((files(__package__) / "templates" / "report.html").read_text("utf-8"))
    return write_atomically(path, template.substitute({k: _safe(v) for k, v in fields.items()}))


def comparison(validation: Validation) -> tuple[list[str], list[list[str]]]:
    """The header and rows of a table of the law's closed-loop costs beside LQR's."""
    header = ["Law", "Mean excess cost", "Worst excess cost", "Converged"]
    return header, [
        [name, percent(result.mean), percent(result.worst), percent(result.converged)]
        for name, result in (("Designed", validation.law), ("LQR", validation.lqr))
    ]


def _responses(problem: Problem, law: Law, validation: Validation, k: int) -> tuple[bytes, str]:
    """The picture of the runs from validation start k, and its caption."""
    start = validation.starts[k]
    # The caption tells how the runs end. A warning would read as being about the user's own call.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The run (diverged|has not settled)", OptiholdWarning)
        runs = draw.runs_from(problem, law, start, validation.optimal_cost[k])
    caption = [f"{named(law.state_names, start, law.x_eq)}.", *_remarks(runs)]
    return draw.responses(runs), " ".join(caption)


def _remarks(runs: dict[str, Simulation]) -> Iterator[str]:
    if "optimum" not in runs:
        yield "No optimum is drawn: solving again found no trajectory with the lowest cost known."
    for name, run in runs.items():
        if run.status == "diverged":
            yield f"The line “{name}” ends at time {run.t[-1]:.6g}, after which its run diverges."


def _key(law: Law) -> Iterator[str]:
    if law.n > draw.MOST_STATES or law.m > draw.MOST_INPUTS:
        yield f"At most {draw.MOST_STATES} states and {draw.MOST_INPUTS} inputs are drawn."
    stand_ins = [
        f"{vector}[{i}] is {name}"
        for vector, names in (("x", law.state_names), ("u", law.input_names))
        for i, name in enumerate(names)
        if not can_draw(name)
    ]
    if stand_ins:
        yield f"Matplotlib has no font for some names. In the pictures, {', '.join(stand_ins)}."


def _facts(problem: Problem, law: Law, validation: Validation) -> Iterator[tuple[str, str]]:
    plant, sampled = problem.plant, problem.sampled
    if plant.parameters:
        yield "Parameters", _given(plant.parameter_names, plant.parameters.values())
    yield "Equilibrium", _given((*law.state_names, *law.input_names), (*law.x_eq, *law.u_eq))
    more = ", or more where the starts need them" if sampled.adaptive else ""
    yield (
        "Sampling period",
        f"{law.h:g}"
        if sampled.discrete
        else f"{law.h:g}, in {sampled.steps} {sampled.kernels.integrator.label} steps{more}",
    )
    yield "Cost counted", "between samples too" if sampled.intersample else "at the samples"
    if problem.running_cost is not None:
        yield "Running cost", _Markup(_wide(mathml.formula(problem.running_cost)))
    else:
        weights = {"Q": problem.Q, "R": problem.R, "N": problem.N}
        yield from ((f"Weight {name}", _matrix(W)) for name, W in weights.items() if W.any())
    if sampled.bounded:
        yield "Input bounds", _intervals(law.input_names, law.lower, law.upper)
    if law.region is not None:
        within = _intervals(law.state_names, law.region.lower, law.region.upper)
        yield "Region", f"{type(law.region).__name__} within {within}"
    moduli = np.sort(abs(validation.eigenvalues))[::-1]
    yield (
        "Closed-loop eigenvalue moduli",
        ", ".join(map(modulus, moduli)),
    )


def _worst_starts(law: Law, validation: Validation) -> str:
    rows = (
        [
            named(law.state_names, validation.starts[k], law.x_eq),
            f"{validation.optimal_cost[k]:.6g}",
            *(_excess(result.excess[k]) for result in (validation.law, validation.lqr)),
        ]
        for k in np.argsort(-validation.law.excess, kind="stable")[:_WORST_SHOWN]
    )
    return _table(["Start", "Optimal cost", "Excess", "LQR's excess"], rows)


def _failures(law: Law, training: Training, validation: Validation) -> str:
    failed = [
        *zip(training.failed_starts, training.reasons, strict=True),
        *((start, "A validation start that could not be judged.") for start in validation.unsolved),
    ]
    if not failed:
        return ""
    rows = [
        [named(law.state_names, start, law.x_eq), reason]
        for start, reason in failed[:_FAILURES_SHOWN]
    ]
    if len(failed) > len(rows):
        rows.append([f"{len(failed) - len(rows)} more", "The law's file lists them all."])
    return _table(["Failed start", "Reason"], rows)


def _candidates(training: Training) -> str:
    rows = (
        [c.summary, str(c.samples), percent(c.mean), percent(c.worst), percent(c.converged)]
        for c in training.candidates
    )
    return _table(["Correction", "Samples", "Mean excess", "Worst excess", "Converged"], rows)


def _excess(value: float) -> str:
    return percent(value) if np.isfinite(value) else "did not converge"


def _given(names: Sequence[str], values: Iterable[float]) -> str:
    return ", ".join(f"{name} = {value:.12g}" for name, value in zip(names, values, strict=True))


def _intervals(names: Sequence[str], lower: Array, upper: Array) -> str:
    limits = zip(names, lower, upper, strict=True)
    return ", ".join(
        f"{spelt(low, high)} ≤ {name} ≤ {spelt(high, low)}" for name, low, high in limits
    )


def _matrix(matrix: Array) -> str:
    def listed(values: Array) -> str:
        return ", ".join(f"{value:.6g}" for value in values)

    diagonal = np.diagonal(matrix)
    if np.array_equal(matrix, np.diag(diagonal)):
        return f"diag({listed(diagonal)})"
    return f"[{'; '.join(map(listed, matrix))}]"


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> _Markup:
    def line(tag: str, cells: Sequence[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{_safe(cell)}</{tag}>" for cell in cells) + "</tr>\n"

    body = "".join(line("td", row) for row in rows)
    return _Markup(_wide(f"<table>\n{line('th', header) if header else ''}{body}</table>"))


def _wide(markup: str) -> str:
    return f'<div class="wide">{markup}</div>'


def _safe(text: str) -> str:
    return text if isinstance(text, _Markup) else escape(text)
