"""A polynomial law as SymPy expressions."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import sympy as sp

from optihold.base.arrays import Array
from optihold.errors import InputError
from optihold.runtime.laws.data import LawData


def law_to_sympy(law: LawData, states: Sequence[Any] | None, *, clamp: bool) -> sp.ImmutableMatrix:
    """The inputs as a column, in powers of the deviations from the equilibrium."""
    polynomial = law.correction.monomials()
    if polynomial is None:
        raise InputError(
            f"Only a polynomial law has a SymPy form, and this one uses {law.summary}. "
            'Design it with family="polynomial".'
        )
    symbols = [sp.Symbol(name) for name in law.state_names] if states is None else list(states)
    if len(symbols) != law.n:
        raise InputError(f"states has {len(symbols)} entries. Pass one for each of {law.n} states.")
    z = [_deviation(*entry) for entry in zip(symbols, law.x_eq, law.periods, strict=True)]
    frame, (exponents, coefficients) = law.correction.frame, polynomial
    y = [_combination(row, z) for row in frame.transform]
    if clamp:
        y = [_clipped(*entry) for entry in zip(y, frame.low, frame.high, strict=True)]
    monomials = [sp.Mul(*map(sp.Pow, y, row.tolist())) for row in exponents]
    terms = [sp.S.One, *z, *monomials]
    rows = np.column_stack([law.u_eq, -law.K, coefficients.T])
    free = [_combination(row, terms) for row in rows]
    return sp.ImmutableMatrix(list(map(_clipped, free, law.lower, law.upper)))


def _deviation(symbol: sp.Expr, centre: float, period: float) -> sp.Expr:
    z = symbol - _float(centre) if centre else symbol
    if not period:
        return z
    # Exactly half a period keeps its sign, as in the law.
    return z - _float(period) * sp.sign(z) * sp.ceiling(abs(z) / _float(period) - sp.S.Half)


def _combination(weights: Array, terms: Sequence[sp.Expr]) -> sp.Expr:
    return sp.Add(*(_float(w) * term for w, term in zip(weights, terms, strict=True) if w))


def _clipped(value: sp.Expr, lower: float, upper: float) -> sp.Expr:
    if np.isfinite(lower):
        value = sp.Max(value, _float(lower), evaluate=False)
    return sp.Min(value, _float(upper), evaluate=False) if np.isfinite(upper) else value


def _float(value: float) -> sp.Float:
    return sp.Float(float(value), 17)
