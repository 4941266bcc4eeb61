"""Polynomials in z whose coefficients are polynomials in the scheduled parameters.

They are the terms of an ordinary polynomial in both that vanish fast enough in z alone.
"""

from collections.abc import Sequence
from dataclasses import fields
from functools import cached_property

import numpy as np

from optihold.base.arrays import Array
from optihold.runtime.design.fitting import Fitter
from optihold.runtime.laws.families.fit_data import Frame, Targets
from optihold.runtime.laws.families.least_squares import fit_coefficients
from optihold.runtime.laws.families.polynomial import Polynomial, polynomial_basis, term_count

# Least squares weighs a slope by its node's distance from zero, to which a parameter must not add.
# So it is shown the parameters this much smaller.
_SHRUNK = 2.0**-20


def scheduled_terms(n: int, parameters: int, degree: int) -> int:
    """How many a correction of this total degree has."""
    constant, linear = (term_count(parameters, d) + parameters + 1 for d in (degree, degree - 1))
    return term_count(n + parameters, degree) + n + parameters + 1 - constant - n * linear


class _VanishingTerms:
    def __init__(self, n: int, parameters: int, degree: int, lowest: int) -> None:
        self.whole = polynomial_basis(n + parameters, degree)
        self.kept = np.flatnonzero(self.whole.exponents[:, :n].sum(axis=1) >= lowest)
        self.size, self._is_z = len(self.kept), np.arange(n + parameters) < n
        self._factor = np.where(self._is_z, 1, 1 / _SHRUNK)

    def values(self, y: Array) -> Array:
        return self.whole.values(y * self._factor)[self.kept]

    def slopes(self, y: Array, directions: Array) -> Array:
        """With the parameters held: the optima's slopes in them are not known."""
        return self.whole.slopes(y * self._factor, directions * self._is_z)[self.kept]


class ScheduledFitter:
    """The samples of several problems together, each with a row of `scaled` parameters."""

    def __init__(self, fitters: Sequence[Fitter], scaled: Array) -> None:
        self._fitters, self._scaled, first = fitters, scaled, fitters[0]
        self.n, self.outputs = first.n + scaled.shape[1], first.outputs
        self.lowest_degree = first.lowest_degree

    def __len__(self) -> int:
        return sum(map(len, self._fitters))

    def fit(self, degree: int) -> Polynomial:
        terms = _VanishingTerms(self._fitters[0].n, len(self._scaled.T), degree, self.lowest_degree)
        coefficients = np.zeros((terms.whole.size, self.outputs))
        coefficients[terms.kept] = fit_coefficients(terms, self, self.scaled_frame)
        return Polynomial(self.scaled_frame, degree, coefficients)

    @cached_property
    def scaled_frame(self) -> Frame:
        frames, ones = [each.scaled_frame for each in self._fitters], np.ones(len(self._scaled.T))
        factor = np.min([each.transform.diagonal() for each in frames], axis=0)
        low = np.min([each.low / each.transform.diagonal() for each in frames], axis=0) * factor
        high = np.max([each.high / each.transform.diagonal() for each in frames], axis=0) * factor
        return Frame(np.diag(np.append(factor, ones)), np.append(low, -ones), np.append(high, ones))

    def draw(self, count: int, frame: Frame) -> Targets:
        n, share = self._fitters[0].n, count / len(self)
        of_z = Frame(frame.transform[:n, :n], frame.low[:n], frame.high[:n])
        parts = [each.draw(round(share * len(each)) + 1, of_z) for each in self._fitters]
        scaled = np.repeat(self._scaled, [len(part.z) for part in parts], axis=0)
        drawn = {
            field.name: np.concatenate([getattr(part, field.name) for part in parts])
            for field in fields(Targets)
        }
        return Targets(
            **drawn
            | {
                "z": np.hstack([drawn["z"], scaled]),
                "y": np.hstack([drawn["y"], _SHRUNK * scaled]),
                "gradients": np.pad(drawn["gradients"], ((0, 0), (0, 0), (0, self.n - n))),
                "pinned": np.empty(0, np.intp),
                "jump": parts[0].jump,
            }
        )
