"""Feedback laws: evaluating, storing and exporting them needs no compiler and no SymPy."""

from optihold.runtime.laws.law import Law, load_law, lqr_law
from optihold.runtime.laws.validation import Validation

__all__ = ["Law", "Validation", "load_law", "lqr_law"]
