"""How a law shows itself in a terminal and in a notebook."""

import html
import math
import textwrap

from optihold.base.arrays import Array
from optihold.runtime.laws.data import LawData
from optihold.runtime.laws.validation import Performance, modulus, percent


def as_text(law: LawData) -> str:
    """A title, aligned facts and the verdict."""
    lines = [_title(law), *(f"  {label:<12}{text}" for label, text in _facts(law))]
    lines += textwrap.wrap(_verdict(law), 96, initial_indent="  ", subsequent_indent="  ")
    return "\n".join("".join(c if c.isprintable() else " " for c in line) for line in lines)


def as_html(law: LawData) -> str:
    """The same as a table."""
    cell = '<{0} style="text-align:left">{1}</{0}>'.format
    rows = "".join(
        f"<tr>{cell('th', label)}{cell('td', html.escape(text))}</tr>"
        for label, text in _facts(law)
    )
    title, verdict = html.escape(_title(law)), html.escape(_verdict(law))
    return f"<div><strong>{title}</strong><table>{rows}</table><p>{verdict}</p></div>"


def _title(law: LawData) -> str:
    return f"Law for {law.name}: {law.summary}"


def _verdict(law: LawData) -> str:
    return law.validation.verdict if law.validation else "This law has not been validated."


def _facts(law: LawData) -> list[tuple[str, str]]:
    signals = f"({', '.join(law.state_names)}) -> ({', '.join(law.input_names)})"
    facts = [("maps", f"{signals}, held for h = {law.h:g}")]
    if law.memory:
        facts.append(
            ("memory", f"the last {law.memory} inputs" if law.memory > 1 else "the last input")
        )
    if law.rate_lower is not None and law.rate_upper is not None:
        facts.append(
            ("rates", _ranges(law.input_names, law.rate_lower, law.rate_upper) + " a period")
        )
    if law.state_lower is not None and law.state_upper is not None:
        facts.append(("states", _ranges(law.state_names, law.state_lower, law.state_upper)))
    if law.feasibility:
        facts.append(("feasible", f"learnt: {law.feasibility.function.summary}"))
    if law.schedule:
        facts.append(
            ("schedule", _ranges(law.schedule.names, law.schedule.lower, law.schedule.upper))
        )
    if law.region:
        facts.append(("region", repr(law.region)))
    if law.training:
        facts.append(("samples", law.training.summary))
    if law.validation:
        radius = abs(law.validation.eigenvalues).max()
        facts += [
            ("this law", _performance(law.validation.law)),
            ("LQR", _performance(law.validation.lqr)),
            ("eigenvalues", f"largest modulus {modulus(radius)} at the equilibrium"),
        ]
    return facts


def _ranges(names: tuple[str, ...], lower: Array, upper: Array) -> str:
    return ", ".join(
        f"{name} in [{low:g}, {high:g}]"
        for name, low, high in zip(names, lower, upper, strict=True)
        if math.isfinite(low) or math.isfinite(high)
    )


def _performance(performance: Performance) -> str:
    among = " where it converges" if 0 < performance.converged < 1 else ""
    return (
        f"excess cost {percent(performance.mean)} mean, {percent(performance.worst)} worst{among}; "
        f"{percent(performance.converged)} converge"
    )
