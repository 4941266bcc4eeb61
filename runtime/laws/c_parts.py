"""The pieces of C that every exported law has: corrections, angles and bounds."""

import numpy as np

from optihold.base.arrays import Array
from optihold.runtime.laws.c_text import TEMPLATES, Printer
from optihold.runtime.laws.data import LawData
from optihold.runtime.laws.families.correction import Correction

# The integer that counts a periodic state's turns, and the most that it is given. A processor
# with a single-precision FPU converts between float and long long in double arithmetic.
_TURNS = {"double": ("long long", 1e18), "float": ("long", 2e9)}


def framed_correction(correction: Correction, printer: Printer) -> str:
    """The functions ${name}_frame, from z to y, and ${name}_correction, with their tables."""
    frame, name, real = correction.frame, printer.name, printer.real
    transform: Array = np.diag(frame.transform)
    if np.array_equal(np.diag(transform), frame.transform):
        product = [f"{real} sum = {name}_transform[i] * z[i];"]
    else:
        transform = frame.transform
        loop = f"for (j = 0; j < {printer.n}; ++j) sum += {name}_transform[i][j] * z[j];"
        product = [f"{real} sum = 0;", "int j;", loop]
    tables = "".join(printer.tables(transform=transform, low=frame.low, high=frame.high))
    scaling = printer.fill(TEMPLATES / "frame.c", product="\n        ".join(product))
    return "\n".join([tables, scaling, correction.c_source(printer)])


def wrap_function(law: LawData, printer: Printer) -> str:
    """${name}_wrap, if a state is periodic."""
    if not law.periods.any():
        return ""
    integer, most = _TURNS[printer.real]
    return printer.fill(TEMPLATES / "wrap.c", integer=integer, most=printer.number(most))


def wrapping(law: LawData, printer: Printer) -> str:
    """Statements that wrap the angles in z."""
    return "".join(
        f"    z[{i}] = {printer.name}_wrap(z[{i}], {printer.number(law.periods[i])});\n"
        for i in np.flatnonzero(law.periods)
    )


def saturation(law: LawData, printer: Printer) -> str:
    """Statements that clip u to the input bounds."""
    lines = []
    for i in range(law.m):
        for bound, beyond, inwards in ((law.lower[i], "<", 1), (law.upper[i], ">", -1)):
            if np.isfinite(bound):
                literal = printer.number(bound, towards=inwards)
                lines.append(f"    if (u[{i}] {beyond} {literal}) u[{i}] = {literal};\n")
    return "".join(lines)
