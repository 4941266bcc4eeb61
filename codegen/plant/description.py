"""A plant in words: for stored files and reports, for a terminal and for a notebook."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import sympy as sp

from optihold.codegen.ir.graph import fingerprint
from optihold.codegen.plant.dynamics import Rows
from optihold.codegen.symbols.expressions import as_latex, as_text
from optihold.errors import PlantError

if TYPE_CHECKING:
    from optihold.codegen.plant.plant import Plant

_SHOWN_EQUATIONS = 24
_SHOWN_WIDTH = 200


def describe(plant: Plant) -> dict[str, Any]:
    """`fingerprint` tells plants apart even where their equations are abbreviated."""
    try:
        x, u = plant.equilibrium
        equilibrium = {"x": x.tolist(), "u": u.tolist()}
    except PlantError:
        equilibrium = None
    model = plant.model()
    return {
        "name": plant.name,
        "states": list(plant.state_names),
        "inputs": list(plant.input_names),
        "equations": list(_text_equations(plant)),
        "latex": list(_latex_equations(plant, "=")),
        "parameters": dict(zip(plant.parameter_names, plant.parameters.values(), strict=True)),
        "equilibrium": equilibrium,
        "periods": plant.periods.tolist(),
        "fingerprint": fingerprint([*model.forcing, *(m for r in model.mass or () for m in r)]),
    }


def as_terminal_text(plant: Plant) -> str:
    x, u = plant.nominal_point
    lines = [
        f"Plant {plant.name!r} with states {', '.join(plant.state_names)} "
        f"and inputs {', '.join(plant.input_names)}",
        *_first_few(_text_equations(plant, _SHOWN_WIDTH), plant.n, "... and {} more equations"),
    ]
    facts = {
        "parameters": _assignments(plant.parameter_names, plant.parameters.values()),
        "equilibrium": _assignments((*plant.state_names, *plant.input_names), (*x, *u), zeros=False)
        or "0",
        "periods": _assignments(plant.state_names, plant.periods, zeros=False),
    }
    return "\n  ".join([*lines, *(f"{label}: {text}" for label, text in facts.items() if text)])


def as_notebook_latex(plant: Plant) -> str:
    more = r"&\text{{... and {} more equations}}"
    lines = _first_few(_latex_equations(plant, "&="), plant.n, more)
    if plant.parameters:
        values = (
            f"{as_latex(p)} = {as_latex(sp.Float(v, 6))}" for p, v in plant.parameters.items()
        )
        lines.append(r"&\text{with } " + r",\; ".join(values))
    return r"$$\begin{aligned}" + r" \\ ".join(lines) + r"\end{aligned}$$"


def _first_few(lines: Iterator[str], count: int, more: str) -> list[str]:
    shown = [next(lines) for _ in range(min(count, _SHOWN_EQUATIONS))]
    return shown + [more.format(count - len(shown))] * (count > len(shown))


def _assignments(names: Iterable[str], values: Iterable[float], *, zeros: bool = True) -> str:
    pairs = zip(names, values, strict=True)
    return ", ".join(f"{name} = {value:.6g}" for name, value in pairs if zeros or value)


def _left_sides(
    mass: Rows, rates: list[str], times: Callable[[sp.Expr, str], str]
) -> Iterator[str]:
    if not mass:
        yield from rates
    for row in mass:
        terms = zip(row, rates, strict=True)
        yield " + ".join(rate if m == 1 else times(m, rate) for m, rate in terms if m != 0)


def _mass_rows(plant: Plant) -> Rows:
    mass = plant.mass_matrix
    return [] if mass is None else list(mass.tolist())


def equation_lines(
    states: Sequence[str], dynamics: Sequence[sp.Expr], mass: Rows, width: int | None = None
) -> Iterator[str]:
    """The equations as text. `mass` is empty for the identity."""
    rates = [f"d{name}/dt" for name in states]
    lefts = _left_sides(mass, rates, lambda m, rate: f"({as_text(m, width)})*{rate}")
    for left, right in zip(lefts, dynamics, strict=True):
        yield f"{left} = {as_text(right, width)}"


def _text_equations(plant: Plant, width: int | None = None) -> Iterator[str]:
    return equation_lines(plant.state_names, plant.dynamics, _mass_rows(plant), width)


def _latex_equations(plant: Plant, equals: str) -> Iterator[str]:
    rates = [rf"\frac{{d}}{{dt}} {as_latex(state)}" for state in plant.states]
    mass = _mass_rows(plant)
    lefts = _left_sides(mass, rates, lambda m, rate: rf"\left({as_latex(m)}\right) {rate}")
    for left, right in zip(lefts, plant.dynamics, strict=True):
        yield f"{left} {equals} {as_latex(right)}"
