"""A law as plain data, and back with every shape checked. Null stands for a non-finite number."""

import math
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from optihold import limits
from optihold.base.arrays import Array, as_count, as_positive
from optihold.runtime.laws.families.correction import Correction, Frame
from optihold.runtime.laws.families.mls import MovingLeastSquares
from optihold.runtime.laws.families.polynomial import MAX_DEGREE, Polynomial, term_count
from optihold.runtime.laws.families.rbf import Radial
from optihold.runtime.laws.law import Law
from optihold.runtime.laws.regions import Region, region_from
from optihold.runtime.laws.validation import Candidate, Performance, Training, Validation

Data = Mapping[str, Any]
_REMEDY = "Check that this is the right file."


class UnlistedParameters(dict[str, float]):
    """Parameters from a file without `parameter_names`. Nothing vouches for their order."""


def encode_law(law: Law) -> dict[str, Any]:
    """The law's fields as JSON values."""
    data = dict(_plain(law))
    parameters = law.description.get("plant", {}).get("parameters")
    if parameters and not isinstance(parameters, UnlistedParameters):
        data["parameter_names"] = list(parameters)  # JSON's keys have no order.
    return data


def _description(data: Data) -> dict[str, Any]:
    description = dict(data["description"])
    if values := description.get("plant", {}).get("parameters"):
        if "parameter_names" not in data:
            values = UnlistedParameters(values)
        elif sorted(names := _texts(data["parameter_names"])) == sorted(values):
            values = {name: values[name] for name in names}
        else:
            raise ValueError("parameter_names does not list the plant's parameters")
        description["plant"] = description["plant"] | {"parameters": values}
    return description


def _plain(value: Any) -> Any:
    if isinstance(value, Region):
        return value.describe()
    if is_dataclass(value):
        family = {"family": value.family} if isinstance(value, Correction) else {}
        return family | {field.name: _plain(getattr(value, field.name)) for field in fields(value)}
    if isinstance(value, np.ndarray):
        real = np.stack([value.real, value.imag], axis=-1) if np.iscomplexobj(value) else value
        return real.tolist() if np.isfinite(real).all() else _plain(real.tolist())
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def decode_law(data: Data) -> Law:
    """The inverse of `encode_law`. Raises KeyError, TypeError or ValueError on anything else."""
    states, inputs = _texts(data["state_names"]), _texts(data["input_names"])
    n, m = as_count(len(states), "the state count"), as_count(len(inputs), "the input count")
    limits.check_limit("The number of states", n, limits.MAX_STATES, _REMEDY)
    limits.check_limit("The number of inputs", m, limits.MAX_INPUTS, _REMEDY)
    law = Law(
        name=_texts([data["name"]])[0],
        state_names=states,
        input_names=inputs,
        h=as_positive(data["h"], "h"),
        x_eq=_array(data, "x_eq", n),
        u_eq=_array(data, "u_eq", m),
        K=_array(data, "K", m, n),
        S=_array(data, "S", n, n),
        lower=_array(data, "lower", m, null=-math.inf),
        upper=_array(data, "upper", m, null=math.inf),
        periods=_array(data, "periods", n),
        correction=_correction(data["correction"], n, m),
        value_correction=_correction(data["value_correction"], n, 1),
        description=_description(data),
        region=None if data["region"] is None else region_from(data["region"]),
        validation=None if data["validation"] is None else _validation(data["validation"], n),
        training=None if data["training"] is None else _training(data["training"], n),
    )
    if (law.lower > law.upper).any() or (law.periods < 0).any():
        raise ValueError("its bounds are crossed or a period is negative")
    if law.region and law.region.n != n:
        raise ValueError(f"its region has {law.region.n} states, not {n}")
    return law


def _correction(data: Data, n: int, outputs: int) -> Correction:
    stored = data["frame"]
    frame = Frame(
        _array(stored, "transform", n, n), _array(stored, "low", n), _array(stored, "high", n)
    )
    if (frame.low > 0).any() or (frame.high < 0).any():
        raise ValueError("its frame leaves out the equilibrium")
    read = {"polynomial": _polynomial, "rbf": _radial, "mls": _moving}[data["family"]]
    correction: Correction = read(data, frame, n, outputs)
    limits.check_limit("The basis size", correction.size, limits.MAX_BASIS_SIZE, _REMEDY)
    return correction


def _polynomial(data: Data, frame: Frame, n: int, outputs: int) -> Correction:
    degree = as_count(data["degree"], "degree")
    limits.check_limit("The degree", degree, MAX_DEGREE, _REMEDY)
    return Polynomial(frame, degree, _array(data, "coefficients", term_count(n, degree), outputs))


def _radial(data: Data, frame: Frame, n: int, outputs: int) -> Correction:
    size = as_count(len(data["centres"]), "the number of centres")
    sharpness = _array(data, "sharpness", size)
    as_positive(sharpness.min(), "sharpness")
    centres = _array(data, "centres", size, n)
    return Radial(frame, centres, sharpness, _array(data, "coefficients", size, outputs))


def _moving(data: Data, frame: Frame, n: int, outputs: int) -> Correction:
    neighbours = as_count(data["neighbours"], "neighbours")
    size = as_count(len(data["nodes"]), "the number of nodes", least=neighbours)
    jump = _array(data, "jump", outputs)
    as_positive(jump.min(), "jump")
    return MovingLeastSquares(
        frame,
        neighbours,
        _array(data, "nodes", size, n),
        _array(data, "values", size, outputs),
        _array(data, "gradients", size, outputs, n),
        jump,
    )


def _validation(data: Data, n: int) -> Validation:
    count = len(data["starts"])
    return Validation(
        tolerance=as_positive(data["tolerance"], "tolerance"),
        starts=_array(data, "starts", count, n),
        optimal_cost=_array(data, "optimal_cost", count),
        law=Performance(_array(data["law"], "excess", count, null=math.inf)),
        lqr=Performance(_array(data["lqr"], "excess", count, null=math.inf)),
        unsolved=_array(data, "unsolved", len(data["unsolved"]), n),
        eigenvalues=_array(data, "eigenvalues", n, 2).view(np.complex128)[:, 0],
        value_error=_number(data["value_error"]),
    )


def _training(data: Data, n: int) -> Training:
    reasons = _texts(data["reasons"])
    counts = {key: as_count(data[key], key, least=0) for key in ("seed", "solved", "resolved")}
    candidates = tuple(
        Candidate(
            _texts([item["summary"]])[0],
            as_count(item["samples"], "samples", least=0),
            *(_number(item[key]) for key in ("mean", "worst", "converged")),
        )
        for item in data["candidates"]
    )
    failed = _array(data, "failed_starts", len(reasons), n)
    return Training(**counts, failed_starts=failed, reasons=reasons, candidates=candidates)


def _array(data: Data, key: str, *shape: int, null: float | None = None) -> Array:
    array = np.array(data[key], dtype=np.float64)
    if array.shape != shape and not (array.shape == (0,) and shape[0] == 0):
        raise ValueError(f"{key} has shape {array.shape}, not {shape}")
    if null is not None:
        array[np.isnan(array)] = null
    elif not np.isfinite(array).all():
        raise ValueError(f"{key} holds a number that is not finite")
    return array.reshape(shape)


def _number(value: Any) -> float:
    return math.nan if value is None else float(value)


def _texts(values: Any) -> tuple[str, ...]:
    if not isinstance(values, list) or not all(isinstance(value, str) for value in values):
        raise TypeError(f"{values!r:.40} stands where text belongs")
    return tuple(values)
