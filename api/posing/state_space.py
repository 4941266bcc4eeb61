"""Linear systems of python-control and SciPy as plants. Their C and D play no part."""

import re
import sys
from collections import Counter
from collections.abc import Sequence
from functools import cmp_to_key
from typing import Any

import numpy as np
import sympy as sp

from optihold.base.arrays import Array, as_positive
from optihold.codegen.plant.plant import Plant
from optihold.errors import PlantError
from optihold.limits import MAX_INPUTS, MAX_STATES, check_limit

# python-control numbers the systems that have no name, so these differ from run to run.
_UNNAMED = re.compile(r"sys\[\d*\](\$\w+)*")


def is_state_space(system: object) -> bool:
    """Whether `to_plant` is the one to take it, or to say how to realise a transfer function."""
    return _is(system, "control", "LTI") or _is(system, "scipy.signal", "lti", "dlti")


def sampling_period(system: Any) -> float | None:
    """None for a continuous system, and for a discrete one whose period is left open."""
    _check_kind(system)
    if not _is_discrete(system) or isinstance(system.dt, bool | np.bool_):
        return None
    return as_positive(system.dt, "The system's dt")


def to_plant(system: Any, **options: Any) -> Plant:
    """The plant dx/dt = Ax + Bu, or x[k+1] = Ax[k] + Bu[k], with the options of Plant."""
    _check_kind(system)
    A, B = _matrix(system.A, "A"), _matrix(system.B, "B")
    n, m = len(A), B.shape[1]
    if not (n and m) or A.shape != (n, n) or len(B) != n:
        raise PlantError(
            f"The system's A has shape {A.shape} and its B has {B.shape}. A plant needs (n, n) and "
            "(n, m), with at least one state and one input."
        )
    check_limit("The number of states", n, MAX_STATES, "Reduce the model first.")
    check_limit("The number of inputs", m, MAX_INPUTS, "Reduce the model first.")
    names = [*_names(system, "state", "x", n), *_names(system, "input", "u", m)]
    for name, count in Counter(names).items():
        if count > 1:
            raise PlantError(
                f"The system has a state and an input called {name}. Rename one, with "
                "control.ss(system, inputs=[...])."
            )
    z = [sp.Symbol(name) for name in names]
    name = getattr(system, "name", "")
    if name and not _UNNAMED.fullmatch(name) and options.get("name") is None:
        options["name"] = name
    discrete = _is_discrete(system)
    if options.pop("discrete", discrete) != discrete:
        kind = "discrete" if discrete else "continuous"
        raise PlantError(f"The system is {kind}: its dt is {system.dt!r}. Omit discrete.")
    if discrete:
        options["discrete"] = True
    return Plant(z[:n], z[n:], [_sum(row, z) for row in np.hstack([A, B]).tolist()], **options)


def _is(system: object, package: str, *classes: str) -> bool:
    """Nobody can hold a system of a package that was never imported, so none is imported here."""
    found = (getattr(sys.modules.get(package), name, None) for name in classes)
    return any(isinstance(kind, type) and isinstance(system, kind) for kind in found)


def _check_kind(system: object) -> None:
    if _is(system, "control", "StateSpace") or _is(system, "scipy.signal", "StateSpace"):
        return
    kind = type(system).__name__
    if _is(system, "control", "FrequencyResponseData") or not is_state_space(system):
        raise PlantError(
            f"Expected a StateSpace of python-control or SciPy, not {kind}. Make one with "
            "control.ss(A, B, C, D) or scipy.signal.StateSpace(A, B, C, D)."
        )
    convert = "control.ss(system)" if _is(system, "control", "LTI") else "system.to_ss()"
    raise PlantError(
        f"A {kind} has no states for the weights to act on or the law to read. Choose a "
        f"realisation, such as {convert}, and pass that."
    )


def _is_discrete(system: Any) -> bool:
    """python-control's dt=None, which allows either, is continuous here as in its own lqr."""
    return _is(system, "scipy.signal", "dlti") or bool(system.dt)


def _matrix(given: Any, what: str) -> Array:
    matrix = np.atleast_2d(np.asarray(given))
    if matrix.dtype.kind == "c" and not matrix.imag.any():
        matrix = matrix.real
    if matrix.dtype.kind not in "biuf":
        raise PlantError(
            f"The system's {what} holds {matrix.dtype} entries. Pass a realisation in real numbers."
        )
    for i, j in np.argwhere(~np.isfinite(matrix))[:1]:
        raise PlantError(f"The system's {what}[{i}, {j}] is {matrix[i, j]}. It must be finite.")
    return matrix.astype(np.float64)


def _names(system: Any, kind: str, letter: str, count: int) -> list[str]:
    """SciPy's systems have none, and get python-control's defaults."""
    labels = getattr(system, f"{kind}_labels", None)
    if labels is None:
        return [f"{letter}[{i}]" for i in range(count)]
    if len(labels) != count:
        raise PlantError(
            f"The system has {count} {kind}s and {len(labels)} different names for them. Give "
            "each its own."
        )
    return [str(label) for label in labels]


def _sum(row: Sequence[float], z: Sequence[sp.Symbol]) -> sp.Expr:
    """A Float holds a double exactly. SymPy would be slow to find nothing to simplify here."""
    terms = (
        int(a) * v if abs(a) == 1 else sp.Mul(sp.Float(a), v, evaluate=False)
        for a, v in zip(row, z, strict=True)
        if a
    )
    return sp.Add(*sorted(terms, key=cmp_to_key(sp.Basic.compare)), evaluate=False)
