"""The C source of a law that takes earlier inputs or parameters, or knows its feasible set."""

from collections.abc import Iterator

import numpy as np

from optihold.runtime.laws import c_parts
from optihold.runtime.laws.c_text import TEMPLATES, Printer
from optihold.runtime.laws.chebyshev import Series
from optihold.runtime.laws.data import LawData
from optihold.runtime.laws.schedule import Schedule

# Stands for a missing side of a rate bound: C99 has no infinity without a header.
_UNBOUNDED = {"double": 1e300, "float": 1e38}


def full_source(law: LawData, printer: Printer) -> str:
    """Defines $name, ${name}_evaluate and ${name}_feasible."""
    name, width = printer.name, law.argument_size
    corrections = [c_parts.framed_correction(law.correction, printer.part("", width, law.m))]
    if law.feasibility:
        part = printer.part("_feasibility", width, 1)
        corrections.append(c_parts.framed_correction(law.feasibility.function, part))
    parts = _scheduled(law, law.schedule, printer) if law.schedule else _fixed(law, printer)
    rates = "".join(_rates(law, printer))
    helpers = [c_parts.wrap_function(law, printer), parts.pop("helper")]
    if rates:
        epsilon = printer.number(float(np.finfo(np.float32).eps))
        helpers.append(printer.fill(TEMPLATES / f"rate_{printer.real}.c", epsilon=epsilon))
    earlier = "    (void)previous;\n"
    if law.memory:
        earlier = (
            f"    for (i = 0; i < {law.memory * law.m}; ++i)\n        z[{law.n} + i] = "
            f"previous ? previous[i] - equilibrium[{law.n} + i % {law.m}] : 0;\n"
        )
    verdict = "    return 1;\n"
    if law.feasibility:
        verdict = (
            f"    {name}_feasibility_frame(z, y);\n    {name}_feasibility_correction(y, learnt);\n"
            f"    return learnt[0] >= {printer.number(-law.feasibility.offset)};\n"
        )
    return printer.fill(
        TEMPLATES / "full_law.c",
        **parts,
        helpers="\n".join(filter(None, helpers)),
        correction="\n".join(corrections),
        size=law.start_size,
        arguments=width,
        wrapping=c_parts.wrapping(law, printer) + "".join(_turns(law, printer)),
        earlier=earlier,
        rates=rates,
        saturation=c_parts.saturation(law, printer),
        feasibility_storage=f", y[{width}], learnt[1]" if law.feasibility else "",
        checks="".join(_checks(law, printer)) + verdict,
    )


def _fixed(law: LawData, printer: Printer) -> dict[str, str]:
    tables = printer.tables(equilibrium=np.append(law.x_eq, law.u_eq), gain=law.K)
    copy = f"for (i = 0; i < {law.n + law.m}; ++i) equilibrium[i] = {printer.name}_equilibrium[i];"
    return {
        "tables": "".join(tables),
        "helper": "",
        "equilibrium": f"    (void)parameters;\n    {copy}",
        "gain_storage": "",
        "scheduled_gain": "",
        "gain": f"{printer.name}_gain[i][j]",
    }


def _scheduled(law: LawData, schedule: Schedule, printer: Printer) -> dict[str, str]:
    name, size, count = printer.name, law.start_size, len(schedule.names)
    tables = printer.tables(
        defaults=schedule.defaults,
        range_centre=(schedule.lower + schedule.upper) / 2,
        range_radius=(schedule.upper - schedule.lower) / 2,
    )

    def summed(label: str, series: Series) -> str:
        arrays = {f"{label}_degrees": series.degrees, f"{label}_series": series.coefficients}
        tables.extend(printer.tables(**{key: array.ravel() for key, array in arrays.items()}))
        terms, outputs = series.coefficients.shape
        return (
            f"    {name}_scheduled(z + {size}, {terms}, {name}_{label}_degrees, {outputs}, "
            f"{name}_{label}_series, {label});"
        )

    equilibrium, gain = summed("equilibrium", schedule.equilibrium), summed("gain", schedule.K)
    degree = max(schedule.equilibrium.degrees.max(), schedule.K.degrees.max(), 1)
    scaling = printer.fill(TEMPLATES / "scheduled_equilibrium.c", count=count, size=size)
    return {
        "tables": "".join(tables),
        "helper": printer.fill(TEMPLATES / "schedule.c", count=count, degree=degree),
        "equilibrium": scaling + equilibrium,
        "gain_storage": f", gain[{law.K.size}]",
        "scheduled_gain": gain + "\n",
        "gain": f"gain[i * {size} + j]",
    }


def _rates(law: LawData, printer: Printer) -> Iterator[str]:
    if law.rate_lower is None or law.rate_upper is None:
        return
    most = _UNBOUNDED[printer.real]
    for i in np.flatnonzero(np.isfinite([law.rate_lower, law.rate_upper]).any(axis=0)):
        last = f"previous ? previous[{(law.memory - 1) * law.m + i}] : equilibrium[{law.n + i}]"
        fall = printer.number(max(law.rate_lower[i], -most), towards=1)
        rise = printer.number(min(law.rate_upper[i], most), towards=-1)
        yield (
            f"    wanted[{i}] = {printer.name}_limit_rate(\n"
            f"        wanted[{i}], {last}, {fall}, {rise});\n"
        )


def _within(value: str, low: float, high: float, printer: Printer) -> str:
    """A condition, empty if there is no bound. A bound itself passes, though rounded to a float."""
    sides = ((low, ">="), (high, "<="))
    return " && ".join(
        f"{value} {relation} {printer.number(bound)}"
        for bound, relation in sides
        if np.isfinite(bound)
    )


def _turns(law: LawData, printer: Printer) -> Iterator[str]:
    """As in `arguments.deviations`."""
    if law.state_lower is None or law.state_upper is None:
        return
    for i in np.flatnonzero(law.periods):
        low, high, period = law.state_lower[i], law.state_upper[i], printer.number(law.periods[i])
        angle = f"equilibrium[{i}] + z[{i}]"
        for bound, beyond, sign in ((low, "<", "+"), (high, ">", "-")):
            if np.isfinite(bound):
                yield (
                    f"    /* Take the next turn if the bounds allow that one, and not this. */\n"
                    f"    if ({angle} {beyond} {printer.number(bound)}\n"
                    f"        && {_within(f'{angle} {sign} {period}', low, high, printer)})\n"
                    f"        z[{i}] {sign}= {period};\n"
                )


def _checks(law: LawData, printer: Printer) -> Iterator[str]:
    if law.schedule:
        for i, (low, high) in enumerate(zip(*law.schedule.accepted, strict=True)):
            within = _within(f"parameters[{i}]", low, high, printer)
            yield f"    if (parameters && !({within})) return 0;\n"
    if law.state_lower is None or law.state_upper is None:
        return
    for i, (low, high) in enumerate(zip(law.state_lower, law.state_upper, strict=True)):
        if within := _within(f"x[{i}]", low, high, printer):
            if law.periods[i]:
                turned = _within(f"equilibrium[{i}] + z[{i}]", low, high, printer)
                within = f"({within})\n        || ({turned})"
            yield f"    if (!({within})) return 0;\n"
