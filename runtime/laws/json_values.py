"""Values into a law file, and out of it with checks. Null stands for a non-finite number."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from optihold.base.arrays import Array

Data = Mapping[str, Any]
WRONG_FILE = "Check that this is the right file."


def plain(value: Any) -> Any:
    """Arrays, mappings and sequences as JSON values."""
    if isinstance(value, np.ndarray):
        return value.tolist() if np.isfinite(value).all() else plain(value.tolist())
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def read_array(data: Data, key: str, *shape: int, null: float | None = None) -> Array:
    """An array of this shape: finite, unless `null` says what a null stands for."""
    array = np.array(data[key], dtype=np.float64)
    if array.shape != shape and not (array.shape == (0,) and shape[:1] == (0,)):
        raise ValueError(f"{key} has shape {array.shape}, not {shape}")
    if null is not None:
        array[np.isnan(array)] = null
    elif not np.isfinite(array).all():
        raise ValueError(f"{key} holds a number that is not finite")
    return array.reshape(shape)


def read_number(value: Any) -> float:
    return math.nan if value is None else float(value)


def read_texts(values: Any) -> tuple[str, ...]:
    if not isinstance(values, list) or not all(isinstance(value, str) for value in values):
        raise TypeError(f"{values!r:.40} stands where text belongs")
    return tuple(values)
