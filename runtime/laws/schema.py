"""The keys of a law file, written and read. They are fixed, whatever the fields are called."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from optihold import limits
from optihold.base.arrays import as_count, as_positive
from optihold.runtime.laws.data import LawData
from optihold.runtime.laws.families import FAMILIES
from optihold.runtime.laws.families.correction import Correction
from optihold.runtime.laws.families.fit_data import Frame
from optihold.runtime.laws.json_values import (
    WRONG_FILE,
    Data,
    plain,
    read_array,
    read_number,
    read_texts,
)
from optihold.runtime.laws.regions import region_from
from optihold.runtime.laws.validation import Candidate, Performance, Training, Validation

VERSION = 1
# For each earlier version, what turns its content into that of the next.
MIGRATIONS: dict[int, Callable[[Data], Data]] = {}


class UnlistedParameters(dict[str, float]):
    """Parameters from a file without `parameter_names`. Nothing vouches for their order."""


def encode_law(law: LawData) -> Data:
    """The law as JSON values."""
    data: dict[str, Any] = {
        "name": law.name,
        "state_names": law.state_names,
        "input_names": law.input_names,
        "h": law.h,
        "x_eq": law.x_eq,
        "u_eq": law.u_eq,
        "K": law.K,
        "S": law.S,
        "lower": law.lower,
        "upper": law.upper,
        "periods": law.periods,
        "correction": _encode_correction(law.correction),
        "value_correction": _encode_correction(law.value_correction),
        "description": law.description,
        "region": law.region and law.region.describe(),
        "validation": law.validation and _encode_validation(law.validation),
        "training": law.training and _encode_training(law.training),
    }
    parameters = law.description.get("plant", {}).get("parameters")
    if parameters and not isinstance(parameters, UnlistedParameters):
        data["parameter_names"] = list(parameters)  # JSON's keys have no order.
    return dict(plain(data))


def _decode_description(data: Data) -> dict[str, Any]:
    description = dict(data["description"])
    if values := description.get("plant", {}).get("parameters"):
        if "parameter_names" not in data:
            values = UnlistedParameters(values)
        elif sorted(names := read_texts(data["parameter_names"])) == sorted(values):
            values = {name: values[name] for name in names}
        else:
            raise ValueError("parameter_names does not list the plant's parameters")
        description["plant"] = description["plant"] | {"parameters": values}
    return description


def decode_law(data: Data, version: int) -> LawData:
    """The inverse of `encode_law`. Raises KeyError, TypeError or ValueError on anything else."""
    for earlier in range(version, VERSION):
        data = MIGRATIONS[earlier](data)
    states, inputs = read_texts(data["state_names"]), read_texts(data["input_names"])
    n, m = as_count(len(states), "the state count"), as_count(len(inputs), "the input count")
    limits.check_limit("The number of states", n, limits.MAX_STATES, WRONG_FILE)
    limits.check_limit("The number of inputs", m, limits.MAX_INPUTS, WRONG_FILE)
    law = LawData(
        name=read_texts([data["name"]])[0],
        state_names=states,
        input_names=inputs,
        h=as_positive(data["h"], "h"),
        x_eq=read_array(data, "x_eq", n),
        u_eq=read_array(data, "u_eq", m),
        K=read_array(data, "K", m, n),
        S=read_array(data, "S", n, n),
        lower=read_array(data, "lower", m, null=-math.inf),
        upper=read_array(data, "upper", m, null=math.inf),
        periods=read_array(data, "periods", n),
        correction=_decode_correction(data["correction"], n, m),
        value_correction=_decode_correction(data["value_correction"], n, 1),
        description=_decode_description(data),
        region=None if data["region"] is None else region_from(data["region"]),
        validation=None
        if data["validation"] is None
        else _decode_validation(data["validation"], n),
        training=None if data["training"] is None else _decode_training(data["training"], n),
    )
    if (law.lower > law.upper).any() or (law.periods < 0).any():
        raise ValueError("its bounds are crossed or a period is negative")
    if law.region and law.region.n != n:
        raise ValueError(f"its region has {law.region.n} states, not {n}")
    return law


def _encode_correction(correction: Correction) -> Data:
    frame = correction.frame
    stored = {"transform": frame.transform, "low": frame.low, "high": frame.high}
    return {"family": correction.family, "frame": stored, **correction.encode()}


def _decode_correction(data: Data, n: int, outputs: int) -> Correction:
    stored = data["frame"]
    frame = Frame(
        read_array(stored, "transform", n, n),
        read_array(stored, "low", n),
        read_array(stored, "high", n),
    )
    if (frame.low > 0).any() or (frame.high < 0).any():
        raise ValueError("its frame leaves out the equilibrium")
    correction = FAMILIES[data["family"]].decode(data, frame, n, outputs)
    limits.check_limit("The basis size", correction.size, limits.MAX_BASIS_SIZE, WRONG_FILE)
    return correction


def _encode_validation(validation: Validation) -> Data:
    return {
        "tolerance": validation.tolerance,
        "starts": validation.starts,
        "optimal_cost": validation.optimal_cost,
        "law": {"excess": validation.law.excess},
        "lqr": {"excess": validation.lqr.excess},
        "unsolved": validation.unsolved,
        "eigenvalues": np.column_stack([validation.eigenvalues.real, validation.eigenvalues.imag]),
        "value_error": validation.value_error,
    }


def _decode_validation(data: Data, n: int) -> Validation:
    count = len(data["starts"])
    return Validation(
        tolerance=as_positive(data["tolerance"], "tolerance"),
        starts=read_array(data, "starts", count, n),
        optimal_cost=read_array(data, "optimal_cost", count),
        law=Performance(read_array(data["law"], "excess", count, null=math.inf)),
        lqr=Performance(read_array(data["lqr"], "excess", count, null=math.inf)),
        unsolved=read_array(data, "unsolved", len(data["unsolved"]), n),
        eigenvalues=read_array(data, "eigenvalues", n, 2).view(np.complex128)[:, 0],
        value_error=read_number(data["value_error"]),
    )


def _encode_training(training: Training) -> Data:
    return {
        "seed": training.seed,
        "solved": training.solved,
        "resolved": training.resolved,
        "failed_starts": training.failed_starts,
        "reasons": training.reasons,
        "candidates": [
            {"summary": each.summary, "samples": each.samples}
            | {"mean": each.mean, "worst": each.worst, "converged": each.converged}
            for each in training.candidates
        ],
    }


def _decode_training(data: Data, n: int) -> Training:
    reasons = read_texts(data["reasons"])
    seed, solved, resolved = (as_count(data[k], k, least=0) for k in ("seed", "solved", "resolved"))
    candidates = tuple(
        Candidate(
            read_texts([item["summary"]])[0],
            as_count(item["samples"], "samples", least=0),
            *(read_number(item[key]) for key in ("mean", "worst", "converged")),
        )
        for item in data["candidates"]
    )
    failed = read_array(data, "failed_starts", len(reasons), n)
    return Training(seed, solved, resolved, failed, reasons, candidates)
