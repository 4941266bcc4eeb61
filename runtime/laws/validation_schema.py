"""The keys of a law file's validation. Those after `value_error` are optional in every version."""

import math

import numpy as np

from optihold.base.arrays import Array, as_count, as_positive
from optihold.runtime.laws.json_values import Data, read_array, read_number, read_texts
from optihold.runtime.laws.survey import Margin, Perturbation, Survey
from optihold.runtime.laws.validation import Performance, Searched, Validation

_SURVEY_COUNTS = ("count", "failed", "checked", "infeasible", "confirmed", "broken")
_SURVEY_SHARES = ("failure_bound", "wrongly_accepted", "wrongly_rejected")


def read_starts(data: Data, key: str, count: int, widths: tuple[int, ...]) -> Array:
    """Rows of states, each perhaps followed by earlier inputs and by scheduled values."""
    width = len(data[key][0]) if data[key] else widths[-1]
    return read_array(data, key, count, width if width in widths else widths[-1])


def encode_validation(validation: Validation) -> Data:
    survey, searched = validation.survey, validation.searched
    optional = {
        "mean_bound": None if math.isnan(validation.mean_bound) else validation.mean_bound,
        "survey": survey
        and {key: getattr(survey, key) for key in (*_SURVEY_COUNTS, *_SURVEY_SHARES, "values")},
        "searched": searched and _encode_results(searched),
        "margins": [
            {"name": each.name, "kind": each.kind, "hard": each.is_hard}
            | {"least": each.least, "scale": each.scale}
            for each in validation.margins
        ],
        "robustness": [*map(_encode_perturbation, validation.robustness)],
    }
    return {
        "tolerance": validation.tolerance,
        **_encode_results(validation),
        "unsolved": validation.unsolved,
        "eigenvalues": np.column_stack([validation.eigenvalues.real, validation.eigenvalues.imag]),
        "value_error": validation.value_error,
        **{key: value for key, value in optional.items() if value not in (None, [])},
    }


def decode_validation(data: Data, widths: tuple[int, ...]) -> Validation:
    """`widths` are those that a start may have, the number of states first."""
    fresh = _decode_results(data, widths)
    modes, width = (
        as_count(len(data["eigenvalues"]), "the eigenvalue count"),
        fresh.starts.shape[1:],
    )
    survey, searched = data.get("survey"), data.get("searched")
    return Validation(
        tolerance=as_positive(data["tolerance"], "tolerance"),
        **vars(fresh),
        unsolved=read_starts(data, "unsolved", len(data["unsolved"]), width),
        eigenvalues=read_array(data, "eigenvalues", modes, 2).view(np.complex128)[:, 0],
        value_error=read_number(data["value_error"]),
        mean_bound=read_number(data.get("mean_bound")),
        survey=None if survey is None else _decode_survey(survey),
        searched=None if searched is None else _decode_results(searched, width),
        margins=tuple(map(_decode_margin, data.get("margins", ()))),
        robustness=tuple(_decode_perturbation(it, widths[0]) for it in data.get("robustness", ())),
    )


def _encode_results(results: Validation | Searched) -> Data:
    def encoded(it: Performance) -> Data:
        return {"excess": it.excess} | ({} if it.violation is None else {"violation": it.violation})

    return {
        "starts": results.starts,
        "optimal_cost": results.optimal_cost,
        "law": encoded(results.law),
        "lqr": encoded(results.lqr),
    }


def _decode_results(data: Data, widths: tuple[int, ...]) -> Searched:
    count = len(data["starts"])

    def decoded(it: Data) -> Performance:
        violation = read_array(it, "violation", count, null=math.inf) if "violation" in it else None
        return Performance(read_array(it, "excess", count, null=math.inf), violation)

    starts = read_starts(data, "starts", count, widths)
    optimum = read_array(data, "optimal_cost", count)
    return Searched(starts, optimum, decoded(data["law"]), decoded(data["lqr"]))


def _decode_survey(data: Data) -> Survey:
    counts = [as_count(data[key], key, least=int(key == "count")) for key in _SURVEY_COUNTS]
    count, failed, checked, infeasible, confirmed, broken = counts
    if not (count >= failed >= checked >= infeasible + confirmed and confirmed >= broken):
        raise ValueError("the counts of its survey contradict each other")
    bound, accepted, rejected = (read_number(data[key]) for key in _SURVEY_SHARES)
    values = as_count(data.get("values", 0), "values", least=0)
    return Survey(
        count, failed, checked, infeasible, confirmed, broken, bound, accepted, rejected, values
    )


def _decode_margin(data: Data) -> Margin:
    least, scale = read_array(data, "least", null=-math.inf), as_positive(data["scale"], "scale")
    name, kind = read_texts([data["name"], data["kind"]])
    return Margin(name, kind, bool(data["hard"]), float(least), scale)


def _encode_perturbation(it: Perturbation) -> Data:
    return {
        "kind": it.kind,
        "name": it.name,
        "starts": it.starts,
        "periods": it.periods,
        "settled": it.settled,
        "cost": it.cost,
        "offset": it.offset,
        "kept": it.kept,
    }


def _decode_perturbation(data: Data, n: int) -> Perturbation:
    kind, name = read_texts([data["kind"], data["name"]])
    starts, periods = (as_count(data[key], key) for key in ("starts", "periods"))
    settled, cost, kept = (read_number(data[key]) for key in ("settled", "cost", "kept"))
    offset = read_array(data, "offset", n, null=math.nan)
    return Perturbation(kind, name, starts, periods, settled, cost, offset, kept)
