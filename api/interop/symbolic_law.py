"""A polynomial law as SymPy expressions."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import sympy as sp

from optihold.base.arrays import Array
from optihold.errors import InputError
from optihold.runtime.laws.families.polynomial import Polynomial
from optihold.runtime.laws.law import Law


def law_to_sympy(law: Law, states: Sequence[Any] | None, *, clamp: bool) -> sp.ImmutableMatrix:
    """The inputs as a column, in powers of the deviations from the equilibrium."""
    polynomial = law.correction
    if not isinstance(polynomial, Polynomial):
        raise InputError(
            f"Only a polynomial law has a SymPy form, and this one uses {law.summary}. "
            'Design it with family="polynomial".'
        )
    symbols = [sp.Symbol(name) for name in law.state_names] if states is None else list(states)
    if len(symbols) != law.n:
        raise InputError(f"states has {len(symbols)} entries. Pass one for each of {law.n} states.")
    z = [_deviation(*entry) for entry in zip(symbols, law.x_eq, law.periods, strict=True)]
    frame = polynomial.frame
    y = [_combination(row, z) for row in frame.transform]
    if clamp:
        y = [_clipped(*entry) for entry in zip(y, frame.low, frame.high, strict=True)]
    monomials = [sp.Mul(*map(sp.Pow, y, row.tolist())) for row in polynomial.basis.exponents]
    terms = [sp.S.One, *z, *monomials]
    rows = np.column_stack([law.u_eq, -law.K, _monomial_coefficients(polynomial).T])
    free = [_combination(row, terms) for row in rows]
    return sp.ImmutableMatrix(list(map(_clipped, free, law.lower, law.upper)))


def _monomial_coefficients(polynomial: Polynomial) -> Array:
    """The coefficients of plain powers of y, for the same exponents as the basis has."""
    exponents, degree = polynomial.basis.exponents, polynomial.degree
    powers_in = np.eye(degree + 1)
    for k in range(2, degree + 1):
        powers_in[k, 2 : k + 1] = np.polynomial.chebyshev.cheb2poly([0] * (k - 2) + [1])
    return np.array(
        [powers_in[exponents, row].prod(axis=1) @ polynomial.coefficients for row in exponents]
    ).reshape(polynomial.coefficients.shape)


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
