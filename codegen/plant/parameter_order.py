"""The order of the parameters of a law file that does not list them.

A recipe refers to parameters by position, and such a file has only the order of its JSON keys to
say which is which. The checksum does not cover that, but it covers the printed equations.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain, islice, permutations
from typing import Any

import sympy as sp

from optihold.codegen.plant import recipe
from optihold.codegen.plant.description import equation_lines
from optihold.codegen.symbols.expressions import is_printable
from optihold.errors import FileFormatError

_MOST_TRIALS = 720  # Each prints the equations; this covers six parameters that look alike.
_WRITTEN_KEYS = ["name", "states", "inputs", "equations", "latex", "parameters"]
_SUMMARY = "<an expression of"


def recover_order(description: Mapping[str, Any]) -> list[str]:
    """The parameters' names by position, from a law's whole description."""
    plant, cost = description["plant"], description["problem"]["running_cost"]
    names, stored = list(plant["parameters"]), [*plant["equations"], *filter(None, [cost])]
    is_as_written = list(plant)[: len(_WRITTEN_KEYS)] == _WRITTEN_KEYS
    if description.get("recipe") is not None and not any(_SUMMARY in line for line in stored):
        marks = [f"parameter{k}_" for k in range(len(names))]
        marked = _printed(description, marks, stored)
        uses = {name: _uses(name, stored) for name in names}
        wanted = [_uses(mark, marked) for mark in marks]
        possible = sorted(wanted) == sorted(uses.values())
        orders = list(islice(_orders(uses, wanted), _MOST_TRIALS)) if possible else []
        for order in orders:
            if len(orders) == 1 or _printed(description, order, stored) == stored:
                return order
        is_as_written &= not possible or wanted == list(uses.values())
    if is_as_written:
        return names
    raise FileFormatError(
        "The keys of this law's file were reordered, and it does not say which parameter is which. "
        "Pass the plant's file after the law's, or use the file as it was first saved."
    )


def _uses(name: str, lines: Sequence[str]) -> tuple[int, ...]:
    """How often the name occurs in each line."""
    word = re.compile(rf"(?<![\w.]){re.escape(name)}(?![\w\[]|\((?!t\)))")
    return tuple(len(word.findall(line)) for line in lines)


def _orders(
    uses: Mapping[str, tuple[int, ...]], wanted: Sequence[tuple[int, ...]]
) -> Iterator[list[str]]:
    """Each order that puts names where such counts are wanted, the present one first."""
    kinds = list(dict.fromkeys(wanted))
    places = [k for kind in kinds for k, count in enumerate(wanted) if count == kind]
    choices: list[tuple[str, ...]] = [()]
    for kind in kinds:
        alike = [name for name, count in uses.items() if count == kind]
        ways = list(islice(permutations(alike), _MOST_TRIALS)) if any(kind) else [tuple(alike)]
        longer = chain.from_iterable((start + way for way in ways) for start in choices)
        choices = list(islice(longer, _MOST_TRIALS))
    return ([name for _, name in sorted(zip(places, choice, strict=True))] for choice in choices)


def _printed(description: Mapping[str, Any], order: Sequence[str], stored: list[str]) -> list[str]:
    """The recipe's equations and cost as they were stored, had the parameters this order."""
    plant, text = description["plant"], " ".join(stored)
    variables = [
        sp.Function(name)(sp.Symbol("t"))
        if re.search(rf"(?<!\w){re.escape(name)}\(t\)", text)
        else sp.Symbol(name)
        for name in (*plant["states"], *plant["inputs"], *order)
    ]
    dynamics, mass, cost = recipe.expressions(description["recipe"], variables)
    lines = equation_lines(plant["states"], dynamics, mass)
    return [*lines, *(str(term) if is_printable(term) else _SUMMARY for term in cost)]
