"""Values that contradict what SymPy was told about their symbols."""

import warnings
from collections.abc import Iterable

import sympy as sp

from optihold.codegen.symbols.variables import name_of
from optihold.errors import OptiholdWarning

# Those that a double can contradict, with the ones that users write first.
_FACTS = (
    *("positive", "negative", "nonnegative", "nonpositive", "nonzero", "zero"),
    *("integer", "even", "odd", "prime", "noninteger", "imaginary"),
)


def warn_if_broken(what: str, variables: Iterable[sp.Expr], values: Iterable[float]) -> None:
    """SymPy simplifies by assumptions as an expression is written, and that cannot be undone."""
    for variable, value in zip(variables, values, strict=True):
        for fact in _FACTS:
            if getattr(variable, f"is_{fact}") and not getattr(sp.Rational(value), f"is_{fact}"):
                warnings.warn(
                    f"{what} {name_of(variable)} = {value:.10g} breaks its symbol's assumption "
                    f"{fact}=True, by which SymPy may have simplified the equations. "
                    "Make the symbol with real=True alone.",
                    OptiholdWarning,
                    stacklevel=4,
                )
                break
