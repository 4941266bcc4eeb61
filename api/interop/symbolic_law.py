"""A polynomial law as SymPy expressions."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import sympy as sp

from optihold.base.arrays import Array
from optihold.errors import InputError
from optihold.io.tables import earlier_names
from optihold.runtime.laws.arguments import scaled_parameters
from optihold.runtime.laws.chebyshev import Series
from optihold.runtime.laws.data import LawData


def law_to_sympy(
    law: LawData,
    states: Sequence[Any] | None,
    previous: Sequence[Any] | None,
    parameters: Mapping[Any, Any] | None,
    *,
    clamp: bool,
) -> sp.ImmutableMatrix:
    """The inputs as a column, in powers of the deviations from the equilibrium."""
    polynomial = law.correction.monomials()
    if polynomial is None:
        raise InputError(
            f"Only a polynomial law has a SymPy form, and this one uses {law.summary}. "
            'Design it with family="polynomial".'
        )
    x = _symbols(states, law.state_names, "states")
    names = earlier_names(law.state_names, law.input_names, law.memory)
    earlier, scaled = _symbols(previous, names, "previous"), _scaled(law, parameters or {})
    if law.schedule:
        equilibrium, K = (_sums(it, scaled) for it in (law.schedule.equilibrium, law.schedule.K))
    else:
        equilibrium, K = ([*map(_float, it)] for it in ([*law.x_eq, *law.u_eq], law.K.flat))
    u_eq = equilibrium[law.n :]
    z = [_deviation(law, i, x[i], equilibrium[i]) for i in range(law.n)]
    z += [u - u_eq[i % law.m] for i, u in enumerate(earlier)]
    frame, (exponents, coefficients) = law.correction.frame, polynomial
    y = [_combination(row, z + scaled) for row in frame.transform]
    if clamp:
        y = [_clipped(*entry) for entry in zip(y, frame.low, frame.high, strict=True)]
    monomials = [sp.Mul(*map(sp.Pow, y, row.tolist())) for row in exponents]
    inputs = []
    for i, column in enumerate(coefficients.T):
        feedback = sp.Add(*(K[i * len(z) + j] * each for j, each in enumerate(z)))
        u = u_eq[i] - feedback + _combination(column, monomials)
        if law.rate_lower is not None and law.rate_upper is not None:
            u = _clipped(u, law.rate_lower[i], law.rate_upper[i], earlier[i - law.m])
        inputs.append(_clipped(u, law.lower[i], law.upper[i]))
    return sp.ImmutableMatrix(inputs)


def _symbols(given: Sequence[Any] | None, names: Sequence[str], label: str) -> list[sp.Expr]:
    symbols = [sp.Symbol(name) for name in names] if given is None else sp.flatten(given)
    if len(symbols) != len(names):
        raise InputError(
            f"{label} has {len(symbols)} entries. Pass {len(names)}: one for each of "
            f"({', '.join(names)})."
        )
    return list(symbols)


def _scaled(law: LawData, parameters: Mapping[Any, Any]) -> list[sp.Expr]:
    given = {str(getattr(key, "name", key)): value for key, value in parameters.items()}
    ranges = law.schedule.ranges if law.schedule else {}
    symbolic = {name for name in ranges if getattr(given.get(name), "free_symbols", None)}
    scaled_parameters(law, {k: v for k, v in given.items() if k not in symbolic}, None)  # Checks.
    return [
        (given.get(name, sp.Symbol(name)) - _float((low + high) / 2)) / _float((high - low) / 2)
        for name, (low, high) in ranges.items()
    ]


def _sums(series: Series, scaled: Sequence[sp.Expr]) -> list[sp.Expr]:
    terms = [sp.Mul(*map(sp.chebyshevt, row.tolist(), scaled)) for row in series.degrees]
    return [_combination(column, terms) for column in series.coefficients.T]


def _deviation(law: LawData, i: int, symbol: sp.Expr, centre: sp.Expr) -> sp.Expr:
    z, period = symbol - centre, _float(law.periods[i])
    if not period:
        return z
    # Exactly half a period keeps its sign, as in the law.
    z -= period * sp.sign(z) * sp.ceiling(abs(z) / period - sp.S.Half)
    if law.state_lower is None or law.state_upper is None:
        return z
    low, high, angle = _float(law.state_lower[i]), _float(law.state_upper[i]), centre + z
    turns = [
        (turn, sp.And(beyond, angle + turn >= low, angle + turn <= high))
        for turn, bound, beyond in ((period, low, angle < low), (-period, high, angle > high))
        if bound.is_finite
    ]
    return z + sp.Piecewise(*turns, (0, True))


def _combination(weights: Array, terms: Sequence[sp.Expr]) -> sp.Expr:
    return sp.Add(*(_float(w) * term for w, term in zip(weights, terms, strict=True) if w))


def _clipped(value: sp.Expr, lower: float, upper: float, origin: sp.Expr = sp.S.Zero) -> sp.Expr:
    if np.isfinite(lower):
        value = sp.Max(value, origin + _float(lower), evaluate=False)
    return sp.Min(value, origin + _float(upper), evaluate=False) if np.isfinite(upper) else value


def _float(value: float) -> sp.Expr:
    return sp.Float(float(value), 17) if value else sp.S.Zero
