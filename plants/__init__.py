"""Published plants, each in a file that defines `plant`, `problem` and `region` as a user would."""

from __future__ import annotations

from dataclasses import dataclass
from importlib import import_module
from typing import TYPE_CHECKING

from optihold.errors import InputError

if TYPE_CHECKING:
    from optihold import Box, Plant, Problem

__all__ = ["Bundled", "load", "names"]

_NAMES = (
    "cart_pole",
    "cart_pole_bounded",
    "cubic",
    "f8",
    "lorenz",
    "pendulum",
    "pvtol",
    "quadrotor",
    "reactor",
    "reactor_bounded",
    "ring4",
    "robot",
    "satellite",
    "van_der_pol",
    "van_der_pol_bounded",
)


@dataclass(frozen=True)
class Bundled:
    """A plant with its problem, a region to design a law on, its credit and starts of interest."""

    name: str
    plant: Plant
    problem: Problem
    region: Box
    source: str
    starts: tuple[tuple[float, ...], ...]


def names() -> list[str]:
    """What `load` accepts."""
    return list(_NAMES)


def load(name: str) -> Bundled:
    """A bundled plant. Nothing is compiled."""
    if name not in _NAMES:
        raise InputError(f"No bundled plant is named {name!r}. Choose from {', '.join(_NAMES)}.")
    module = import_module(f"{__name__}.{name.removesuffix('_bounded')}")
    problem = module.bounded_problem if name.endswith("_bounded") else module.problem
    starts = tuple(tuple(map(float, start)) for start in module.starts)
    return Bundled(name, module.plant, problem, module.region, module.source, starts)
