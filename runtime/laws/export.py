"""A law as self-contained C99."""

import os
import textwrap
from pathlib import Path

import numpy as np

from optihold.base.atomic import write_atomically
from optihold.runtime.laws import c_parts, flash
from optihold.runtime.laws.c_full_law import full_source
from optihold.runtime.laws.c_text import TEMPLATES, Printer, quoted
from optihold.runtime.laws.data import LawData


def export_c(
    law: LawData, folder: str | os.PathLike[str], *, name: str, precision: str
) -> tuple[Path, Path]:
    """Write the header and the source, and return their paths."""
    header, source = c_texts(law, Printer(name, precision, law.n, law.m))
    return (
        write_atomically(Path(folder) / f"{name}.h", header),
        write_atomically(Path(folder) / f"{name}.c", source),
    )


def c_texts(law: LawData, printer: Printer) -> tuple[str, str]:
    """The header and the source."""
    return _header(law, printer), _source(law, printer)


def flash_bytes(law: LawData, precision: str) -> int:
    """An upper estimate of the compiled source's size."""
    return flash.flash_bytes(_source(law, Printer("law", precision, law.n, law.m)), precision)


def _header(law: LawData, printer: Printer) -> str:
    macro, more = printer.name.upper(), ""
    if not law.is_plain:
        count = law.argument_size - law.start_size
        more = printer.fill(TEMPLATES / "full_law.h", NAME=macro, memory=law.memory, count=count)
    about, period = _about(law, printer.real), printer.number(law.h)
    return printer.fill(TEMPLATES / "law.h", NAME=macro, about=about, h=period, more=more)


def _about(law: LawData, precision: str) -> str:
    lines = [f"Plant: {quoted(law.name)}", f"Law: {law.summary}", ""]
    for i, name in enumerate(law.state_names):
        tested = law.region and f", tested in {_range(law.region.lower[i], law.region.upper[i])}"
        period = f", period {law.periods[i]:g}" if law.periods[i] else ""
        lines.append(f"x[{i}]: {quoted(name)}{tested or ''}{period}")
    for i, name in enumerate(law.input_names):
        bounded = np.isfinite([law.lower[i], law.upper[i]]).any()
        kept = f", kept in {_range(law.lower[i], law.upper[i])}" if bounded else ""
        if law.rate_lower is not None and law.rate_upper is not None:
            rates = law.rate_lower[i], law.rate_upper[i]
            kept += f", changing by {_range(*rates)} a period" if np.isfinite(rates).any() else ""
        lines.append(f"u[{i}]: {quoted(name)}{kept}")
    if law.schedule:
        for i, (name, ends) in enumerate(law.schedule.ranges.items()):
            default = f"{law.schedule.defaults[i]:.12g} by default"
            lines.append(f"parameters[{i}]: {quoted(name)}, in {_range(*ends)}, {default}")
    if law.memory:
        lines += [
            "",
            "This law needs its earlier inputs: in a loop, call the function that takes them.",
        ]
    if law.validation:
        lines += ["", *textwrap.wrap(f"Region: {law.region}. {law.validation.verdict}", 96)]
        if precision == "float":
            lines.append("These figures were measured in double, and not on this float code.")
    return "\n".join(f" * {line}".rstrip() for line in lines)


def _range(low: float, high: float) -> str:
    return f"[{low:.12g}, {high:.12g}]"


def _source(law: LawData, printer: Printer) -> str:
    if not law.is_plain:
        return full_source(law, printer)
    return printer.fill(
        TEMPLATES / "law.c",
        tables="".join(printer.tables(x_eq=law.x_eq, u_eq=law.u_eq, gain=law.K)),
        helpers=c_parts.wrap_function(law, printer),
        correction=c_parts.framed_correction(law.correction, printer),
        wrapping=c_parts.wrapping(law, printer),
        saturation=c_parts.saturation(law, printer),
    )
