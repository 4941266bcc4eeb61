"""A law as self-contained C99."""

import os
import textwrap
from pathlib import Path

import numpy as np

from optihold.base.arrays import Array
from optihold.base.atomic import write_atomically
from optihold.runtime.laws.c_text import Printer, quoted
from optihold.runtime.laws.families import mls
from optihold.runtime.laws.families.polynomial import Indices, Polynomial
from optihold.runtime.laws.families.rbf import Radial
from optihold.runtime.laws.law import Law

# Straight-line code is several times faster than a loop over a table, but takes more flash.
_MOST_UNROLLED_COEFFICIENTS = 1000
# The integer that counts a periodic state's turns, and the most that it is given. A processor
# with a single-precision FPU converts between float and long long in double arithmetic.
_TURNS = {"double": ("long long", 1e18), "float": ("long", 2e9)}


def export_c(
    law: Law, folder: str | os.PathLike[str], *, name: str, precision: str
) -> tuple[Path, Path]:
    """Write the header and the source, and return their paths."""
    printer = Printer(name, precision)
    about, period = _about(law, precision), printer.number(law.h)
    header = printer.fill("law.h", NAME=name.upper(), about=about, n=law.n, m=law.m, h=period)
    source = _source(law, printer)
    return (
        write_atomically(Path(folder) / f"{name}.h", header),
        write_atomically(Path(folder) / f"{name}.c", source),
    )


def _about(law: Law, precision: str) -> str:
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


def _source(law: Law, printer: Printer) -> str:
    frame = law.correction.frame
    tables = {"x_eq": law.x_eq, "u_eq": law.u_eq, "gain": law.K}
    tables |= {"transform": frame.transform, "low": frame.low, "high": frame.high}
    wrapping = "".join(
        f"    z[{i}] = {printer.name}_wrap(z[{i}], {printer.number(law.periods[i])});\n"
        for i in np.flatnonzero(law.periods)
    )
    integer, most = _TURNS[printer.real]
    wrap = printer.fill("wrap.c", integer=integer, most=printer.number(most))
    return printer.fill(
        "law.c",
        n=law.n,
        m=law.m,
        tables="".join(printer.table(label, array) for label, array in tables.items()),
        helpers=wrap if wrapping else "",
        correction=_correction(law, printer),
        wrapping=wrapping,
        saturation=_saturation(law, printer),
    )


def _saturation(law: Law, printer: Printer) -> str:
    lines = []
    for i in range(law.m):
        for bound, beyond, inwards in ((law.lower[i], "<", 1), (law.upper[i], ">", -1)):
            if np.isfinite(bound):
                literal = printer.number(bound, towards=inwards)
                lines.append(f"    if (u[{i}] {beyond} {literal}) u[{i}] = {literal};\n")
    return "".join(lines)


def _correction(law: Law, printer: Printer) -> str:
    correction = law.correction
    sizes = {"n": law.n, "m": law.m, "size": correction.size}
    if isinstance(correction, Polynomial):
        return _polynomial(correction, printer, sizes)
    labels: tuple[str, ...]
    if isinstance(correction, Radial):
        labels, code = ("centres", "sharpness", "coefficients"), printer.fill("../families/rbf.c", **sizes)
    else:
        assert isinstance(correction, mls.MovingLeastSquares)
        labels = ("nodes", "values", "gradients", "jump")
        code = printer.fill(
            "../families/mls.c",
            **sizes,
            neighbours=correction.neighbours,
            reach=printer.number(mls.REACH),
            gradient_weight=printer.number(mls.GRADIENT_WEIGHT),
            tiny=printer.number(mls.TINY),
        )
    return "\n".join([*(printer.table(key, getattr(correction, key)) for key in labels), code])


def _polynomial(polynomial: Polynomial, printer: Printer, sizes: dict[str, int]) -> str:
    if polynomial.size == 0:
        return printer.fill("../families/polynomial_empty.c", **sizes)
    exponents, coefficients = polynomial.basis.exponents, polynomial.coefficients
    tables = []
    if coefficients.size <= _MOST_UNROLLED_COEFFICIENTS:
        sums = "\n".join(
            f"    u[{i}] =\n" + "\n".join(_nested(exponents, column, printer, 0, 8)) + ";"
            for i, column in enumerate(coefficients.T)
        )
    else:
        factors = min(sizes["n"], polynomial.degree)
        coordinates = np.argsort(exponents == 0, axis=1, kind="stable")[:, :factors]
        tables = [
            printer.table("coordinates", coordinates),
            printer.table("powers", np.take_along_axis(exponents, coordinates, axis=1)),
            printer.table("coefficients", coefficients),
        ]
        sums = printer.fill("../families/polynomial_loop.c", **sizes, factors=factors).rstrip()
    code = printer.fill("../families/polynomial.c", **sizes, degree=polynomial.degree, sums=sums)
    return "\n".join([*tables, code])


def _nested(
    exponents: Indices, coefficients: Array, printer: Printer, first: int, indent: int
) -> list[str]:
    """Lines of a sum in the coordinates from `first` on, with common factors taken out."""
    left = exponents[:, first:].any(axis=1)
    summands = [[" " * indent + printer.number(value)] for value in coefficients[~left]]
    for i in range(first, exponents.shape[1]):
        for power in np.unique(exponents[left & (exponents[:, i] > 0), i]):
            rows = left & (exponents[:, i] == power)
            inner = _nested(exponents[rows], coefficients[rows], printer, i + 1, indent + 4)
            factor = f"{' ' * indent}p[{i}][{power}] * "
            if len(inner) == 1:
                summands.append([factor + inner[0].lstrip()])
            else:
                summands.append([factor + "(", *inner[:-1], inner[-1] + ")"])
        left &= exponents[:, i] == 0
    for summand in summands[:-1]:
        summand[-1] += " +"
    return [line for summand in summands for line in summand]
