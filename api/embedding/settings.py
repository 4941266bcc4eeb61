"""A controller's numbers as C: an oh_controller and an oh_filter of online.h, filled by name."""

import math
import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np

from optihold.base.arrays import Array
from optihold.embedding.law_part import TEMPLATES
from optihold.errors import InputError
from optihold.posing.building import hints_of
from optihold.posing.estimator import Filter
from optihold.posing.target import state_mobility
from optihold.runtime.control.controller import Recipe
from optihold.runtime.laws.c_text import Printer
from optihold.runtime.problem.sampled import SampledProblem

# In a steady state, an input moves this many times as freely as a state that the cost weighs, and
# any other state by the root of that. More keeps the written states better, and costs digits.
_INPUT_MOBILITY = {"double": 1e6, "float": 1e3}
_OF_REGULATOR = (
    "S",
    "S_transient",
    "K",
    "metric",
    "observed",
    "lower",
    "upper",
    "rounding",
    "cost_rounding",
    "main_periods",
    "slowest_periods",
)
# In a float, these fields are rounded up or down, so that a bound holds exactly.
_INWARDS = {"regulator_lower": 1, "regulator_upper": -1, "rate_lower": 1, "rate_upper": -1}


class _Code(str):
    """A field's value that is C already."""


def settings(recipe: Recipe, posed: Filter | None, printer: Printer) -> tuple[str, list[str]]:
    """The text, and the functions in it that others call."""
    structs = {"controller": _controller(recipe, printer.real)}
    if posed:
        structs["filter"] = _filter(recipe.problem, posed)
    parts = [f'#include "{printer.name}.h"']
    parts += [_described(kind, fields, printer) for kind, fields in structs.items()]
    parts += [] if recipe.law else [printer.fill(TEMPLATES / "no_law.c")]
    parts.append(printer.fill(TEMPLATES / "entry_points.c"))
    public = [f"{printer.name}_{verb}" for verb in ("reset", "reset_after", "step", "report")]
    return "\n\n".join(parts), [*public, "oh_feedback", *(f"oh_describe_{it}" for it in structs)]


def _controller(recipe: Recipe, precision: str) -> dict[str, Any]:
    problem, fields = recipe.problem, recipe.problem.local.regulator.fields
    coarser = np.finfo(np.float32).eps / np.finfo(float).eps if precision == "float" else 1.0
    regulator, limits = {name: fields[name] for name in _OF_REGULATOR}, dict(problem.limit_fields)
    for struct, name in (
        (regulator, "rounding"),
        (regulator, "cost_rounding"),
        (limits, "rounding"),
    ):
        struct[name] = struct[name] * float(coarser)
    size = problem.stage_states + problem.m
    is_weighed = np.pad(np.diag(problem.weights)[: problem.n] > 0, (0, size - problem.n))
    freedom = _INPUT_MOBILITY[precision]
    mobility = freedom * problem.local.regulator.scale
    mobility[: problem.n] = state_mobility(problem, math.sqrt(freedom))
    return {
        "setup": {
            "h": problem.h,
            "steps": problem.steps,
            "parameters": problem.constants,
            "cost_kind": _Code(f"OH_{'GENERATED' if problem.generated_cost else 'QUADRATIC'}_COST"),
            "intersample": problem.intersample,
            "centre": np.append(problem.x_eq, problem.u_eq),
            "weights": problem.weights,
        },
        "regulator": regulator,
        "limits": limits,
        "parameters": len(problem.kernels.parameters),
        "constants": len(problem.constants),
        "delay": problem.whole_delay,
        "memory": problem.memory,
        "horizon": max(recipe.horizon, 1),
        "iterations": recipe.iterations,
        "startup_iterations": recipe.startup_iterations,
        "has_law": recipe.law is not None,
        "periods": problem.angle_periods,
        **dict(zip(("state_lower", "state_upper"), problem.state_bounds, strict=True)),
        **dict(zip(("rate_lower", "rate_upper"), problem.rate_bounds, strict=True)),
        "mobility": mobility,
        "is_tracked": np.isin([*problem.kernels.parameters], recipe.estimated).astype(int),
        "is_weighed": is_weighed.astype(int),
    }


def _filter(problem: SampledProblem, posed: Filter) -> dict[str, Any]:
    plant = posed.plant
    hints = hints_of(plant, problem.kernels.integrator.implicit)
    constants = problem.with_grading(np.array([*plant.parameters.values(), *hints]))

    def segment(time: float) -> dict[str, Any]:
        steps = math.ceil(problem.steps * (time / problem.h))
        return {"h": time, "steps": steps, "parameters": constants}

    others = [k for k in range(len(problem.kernels.parameters)) if k not in posed.tracked]
    return {
        "main": segment(problem.h - problem.lag),
        **({"lag": segment(problem.lag)} if problem.lag else {}),
        "constants": len(constants),
        "places": np.array([*posed.tracked, *others], int),
        **posed.arrays,
    }


def _described(kind: str, fields: Mapping[str, Any], printer: Printer) -> str:
    """A struct with pointers is filled at run time, so that it needs no writable data."""
    tables, lines = list[str](), list[str]()
    for name, value in fields.items():
        inner = value if isinstance(value, Mapping) else {"": value}
        for field, entry in inner.items():
            path = f"{name}.{field}".rstrip(".")
            if isinstance(entry, np.ndarray):
                label = path.replace(".", "_")
                tables.append(_table(label, entry, printer))
                entry = _Code(label)
            lines.append(f"        .{path} = {_literal(entry, printer)},\n")
    body = "".join([*tables, f"    *it = (oh_{kind}){{\n", *lines, "    };\n"])
    return f"void oh_describe_{kind}(oh_{kind} *it)\n{{\n{body}}}"


def _table(label: str, array: Array, printer: Printer) -> str:
    kind, indent = "int" if array.dtype.kind == "i" else printer.real, " " * 8
    rows = [
        ", ".join(_literal(entry, printer, _INWARDS.get(label, 0)) for entry in row.tolist()) or "0"
        for row in np.atleast_2d(array)
    ]
    if len(line := f"    static const {kind} {label}[] = {{{', '.join(rows)}}};\n") <= 100:
        return line
    body = "\n".join(
        textwrap.fill(f"{row},", 100, initial_indent=indent, subsequent_indent=indent)
        for row in rows
    )
    return f"    static const {kind} {label}[] = {{\n{body}\n    }};\n"


def _literal(value: Any, printer: Printer, towards: int = 0) -> str:
    if isinstance(value, _Code):
        return value
    if isinstance(value, int | np.integer | np.bool_) or value == 0:
        return str(int(value))
    if math.isinf(value):
        return "INFINITY" if value > 0 else "-INFINITY"
    try:
        return printer.number(value, towards=towards)
    except InputError as error:
        raise InputError(str(error).replace("The law", "The problem")) from None
