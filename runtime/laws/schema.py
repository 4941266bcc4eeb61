"""The keys of a law file, written and read. They are fixed, whatever the fields are called."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from optihold import limits
from optihold.base.arrays import Array, as_count, as_positive
from optihold.runtime.laws.chebyshev import MAX_DEGREE, Series
from optihold.runtime.laws.data import Feasibility, LawData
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
from optihold.runtime.laws.schedule import Schedule
from optihold.runtime.laws.validation import Candidate, Training
from optihold.runtime.laws.validation_schema import (
    decode_validation,
    encode_validation,
    read_starts,
)

VERSION = 2
# What version 2 added, with the values that a version 1 file implies.
_ADDED_IN_2: Data = {"memory": 0} | dict.fromkeys(
    ("rate_lower", "rate_upper", "state_lower", "state_upper", "feasibility", "schedule")
)
_FAMILIES_IN_1 = {"polynomial", "rbf", "mls"}
# For each earlier version, what turns its content into that of the next.
MIGRATIONS: dict[int, Callable[[Data], Data]] = {1: lambda data: {**data, **_ADDED_IN_2}}


class UnlistedParameters(dict[str, float]):
    """Parameters from a file without `parameter_names`. Nothing vouches for their order."""


def version_for(law: LawData) -> int:
    """The earliest that can hold the law, so that as many releases as possible read it."""
    is_old = law.is_plain and {law.family, law.value_correction.family} <= _FAMILIES_IN_1
    return 1 if is_old else VERSION


def unknown_families(data: Any) -> set[str]:
    """The families that stored corrections name, at any depth, and this release lacks."""
    if isinstance(data, list) and data and isinstance(data[0], dict):
        return set().union(*map(unknown_families, data))
    if not isinstance(data, dict):
        return set()
    found = set().union(*(unknown_families(data[key]) for key in data if key != "description"))
    family = data.get("family")
    return found | {family} if isinstance(family, str) and family not in FAMILIES else found


def encode_law(law: LawData) -> Data:
    """The law as JSON values, in the version that `version_for` gives."""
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
        "validation": law.validation and encode_validation(law.validation),
        "training": law.training and _encode_training(law.training),
    }
    if version_for(law) > 1:
        data |= {
            "memory": law.memory,
            "rate_lower": law.rate_lower,
            "rate_upper": law.rate_upper,
            "state_lower": law.state_lower,
            "state_upper": law.state_upper,
            "feasibility": law.feasibility and _encode_feasibility(law.feasibility),
            "schedule": law.schedule and _encode_schedule(law.schedule),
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
    memory = as_count(data["memory"], "memory", least=0)
    size = n + memory * m
    schedule = None if data["schedule"] is None else _decode_schedule(data["schedule"], n, m, size)
    width = size + (len(schedule.names) if schedule else 0)
    rate_lower, rate_upper = _decode_bounds(data, "rate", m)
    state_lower, state_upper = _decode_bounds(data, "state", n)
    law = LawData(
        name=read_texts([data["name"]])[0],
        state_names=states,
        input_names=inputs,
        h=as_positive(data["h"], "h"),
        x_eq=read_array(data, "x_eq", n),
        u_eq=read_array(data, "u_eq", m),
        K=read_array(data, "K", m, size),
        S=read_array(data, "S", size, size),
        lower=read_array(data, "lower", m, null=-math.inf),
        upper=read_array(data, "upper", m, null=math.inf),
        periods=read_array(data, "periods", n),
        correction=_decode_correction(data["correction"], width, m),
        value_correction=_decode_correction(data["value_correction"], width, 1),
        description=_decode_description(data),
        region=None if data["region"] is None else region_from(data["region"]),
        validation=None
        if data["validation"] is None
        else decode_validation(data["validation"], (n, size, width)),
        training=None
        if data["training"] is None
        else _decode_training(data["training"], (n, size, width)),
        memory=memory,
        rate_lower=rate_lower,
        rate_upper=rate_upper,
        state_lower=state_lower,
        state_upper=state_upper,
        feasibility=None
        if data["feasibility"] is None
        else _decode_feasibility(data["feasibility"], width),
        schedule=schedule,
    )
    if rate_lower is not None and not memory:
        raise ValueError("it has rate bounds and no memory")
    if (law.lower > law.upper).any() or (law.periods < 0).any():
        raise ValueError("its bounds are crossed or a period is negative")
    if law.region and law.region.n != n:
        raise ValueError(f"its region has {law.region.n} states, not {n}")
    return law


def _decode_bounds(data: Data, kind: str, size: int) -> tuple[Array, Array] | tuple[None, None]:
    if data[f"{kind}_lower"] is None and data[f"{kind}_upper"] is None:
        return None, None
    lower = read_array(data, f"{kind}_lower", size, null=-math.inf)
    upper = read_array(data, f"{kind}_upper", size, null=math.inf)
    if (lower > upper).any():
        raise ValueError(f"its {kind} bounds are crossed")
    return lower, upper


def _encode_feasibility(feasibility: Feasibility) -> Data:
    return {"offset": feasibility.offset, "function": _encode_correction(feasibility.function)}


def _decode_feasibility(data: Data, n: int) -> Feasibility:
    offset = float(read_array(data, "offset"))
    return Feasibility(offset, _decode_correction(data["function"], n, 1))


def _encode_schedule(schedule: Schedule) -> Data:
    series = {"equilibrium": schedule.equilibrium, "K": schedule.K, "S": schedule.S}
    return {
        "names": schedule.names,
        "lower": schedule.lower,
        "upper": schedule.upper,
        "defaults": schedule.defaults,
        **{k: {"degrees": it.degrees, "coefficients": it.coefficients} for k, it in series.items()},
    }


def _decode_schedule(data: Data, n: int, m: int, size: int) -> Schedule:
    names = read_texts(data["names"])
    count = as_count(len(names), "the number of scheduled parameters")
    lower, upper, defaults = (read_array(data, k, count) for k in ("lower", "upper", "defaults"))
    outputs = {"equilibrium": n + m, "K": m * size, "S": size * size}
    series = (_decode_series(data[key], count, each) for key, each in outputs.items())
    schedule = Schedule(names, lower, upper, defaults, *series)
    if len(set(names)) < count or not ((lower < upper) & schedule.covers(defaults)).all():
        raise ValueError("its schedule repeats a name, or a range is empty or lacks its default")
    return schedule


def _decode_series(data: Data, parameters: int, outputs: int) -> Series:
    terms = as_count(len(data["degrees"]), "the number of terms in a series")
    degrees = read_array(data, "degrees", terms, parameters)
    if not np.isin(degrees, range(MAX_DEGREE + 1)).all():
        raise ValueError(f"a degree of its schedule is not a whole number up to {MAX_DEGREE}")
    return Series(degrees.astype(np.intp), read_array(data, "coefficients", terms, outputs))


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


def _decode_training(data: Data, widths: tuple[int, ...]) -> Training:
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
    failed = read_starts(data, "failed_starts", len(reasons), widths)
    return Training(seed, solved, resolved, failed, reasons, candidates)
