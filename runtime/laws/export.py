"""A law as self-contained C99."""

import os
import textwrap
from pathlib import Path

import numpy as np

from optihold.base.atomic import write_atomically
from optihold.runtime.laws.c_text import TEMPLATES, Printer, quoted
from optihold.runtime.laws.data import LawData

# The integer that counts a periodic state's turns, and the most that it is given. A processor
# with a single-precision FPU converts between float and long long in double arithmetic.
_TURNS = {"double": ("long long", 1e18), "float": ("long", 2e9)}


def export_c(
    law: LawData, folder: str | os.PathLike[str], *, name: str, precision: str
) -> tuple[Path, Path]:
    """Write the header and the source, and return their paths."""
    printer = Printer(name, precision, law.n, law.m)
    about, period = _about(law, precision), printer.number(law.h)
    header = printer.fill(TEMPLATES / "law.h", NAME=name.upper(), about=about, h=period)
    source = _source(law, printer)
    return (
        write_atomically(Path(folder) / f"{name}.h", header),
        write_atomically(Path(folder) / f"{name}.c", source),
    )


def _about(law: LawData, precision: str) -> str:
    lines = [f"Plant: {quoted(law.name)}", f"Law: {law.summary}", ""]
    for i, name in enumerate(law.state_names):
        tested = law.region and f", tested in {_range(law.region.lower[i], law.region.upper[i])}"
        period = f", period {law.periods[i]:g}" if law.periods[i] else ""
        lines.append(f"x[{i}]: {quoted(name)}{tested or ''}{period}")
    for i, name in enumerate(law.input_names):
        bounded = np.isfinite([law.lower[i], law.upper[i]]).any()
        kept = f", kept in {_range(law.lower[i], law.upper[i])}" if bounded else ""
        lines.append(f"u[{i}]: {quoted(name)}{kept}")
    if law.validation:
        lines += ["", *textwrap.wrap(f"Region: {law.region}. {law.validation.verdict}", 96)]
        if precision == "float":
            lines.append("These figures were measured in double, and not on this float code.")
    return "\n".join(f" * {line}".rstrip() for line in lines)


def _range(low: float, high: float) -> str:
    return f"[{low:.12g}, {high:.12g}]"


def _source(law: LawData, printer: Printer) -> str:
    frame = law.correction.frame
    tables = {"x_eq": law.x_eq, "u_eq": law.u_eq, "gain": law.K}
    tables |= {"transform": frame.transform, "low": frame.low, "high": frame.high}
    wrapping = "".join(
        f"    z[{i}] = {printer.name}_wrap(z[{i}], {printer.number(law.periods[i])});\n"
        for i in np.flatnonzero(law.periods)
    )
    integer, most = _TURNS[printer.real]
    wrap = printer.fill(TEMPLATES / "wrap.c", integer=integer, most=printer.number(most))
    return printer.fill(
        TEMPLATES / "law.c",
        tables="".join(printer.tables(**tables)),
        helpers=wrap if wrapping else "",
        correction=law.correction.c_source(printer),
        wrapping=wrapping,
        saturation=_saturation(law, printer),
    )


def _saturation(law: LawData, printer: Printer) -> str:
    lines = []
    for i in range(law.m):
        for bound, beyond, inwards in ((law.lower[i], "<", 1), (law.upper[i], ">", -1)):
            if np.isfinite(bound):
                literal = printer.number(bound, towards=inwards)
                lines.append(f"    if (u[{i}] {beyond} {literal}) u[{i}] = {literal};\n")
    return "".join(lines)
