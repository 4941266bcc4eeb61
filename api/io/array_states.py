"""The states in files of arrays: NumPy's .npy and .npz, and MATLAB's .mat."""

import io
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from optihold.base.arrays import Array, as_rows
from optihold.errors import FileFormatError
from optihold.io.state_rows import match_columns, with_optional
from optihold.limits import MAX_FILE_BYTES, check_limit

_NOT_NUMPY = "it is damaged or holds Python objects. Save arrays of numbers with NumPy."


def npy_states(data: bytes, names: Sequence[str], optional: Sequence[str]) -> Array:
    """The states in a (k, n) array, or in a structured one with a field for each."""
    try:
        array = np.load(io.BytesIO(data), allow_pickle=False)
    except Exception:  # Damage surfaces as an error of any kind, here and below.
        raise FileFormatError(_NOT_NUMPY) from None
    return _states(array, names, "the array", optional)


def npz_states(
    data: bytes, names: Sequence[str], table: str | None, optional: Sequence[str]
) -> Array:
    """The states among the arrays of an archive."""
    try:
        with np.load(io.BytesIO(data), allow_pickle=False) as archive:
            variables = dict(archive)
    except Exception:
        raise FileFormatError(_NOT_NUMPY) from None
    return _states_among(variables, names, table, optional)


def mat_states(
    data: bytes, names: Sequence[str], table: str | None, optional: Sequence[str]
) -> Array:
    """The states among the variables of a MAT-file."""
    from scipy.io import loadmat, whosmat

    if data.startswith(b"MATLAB 7.3"):
        raise FileFormatError("it is a MAT-file of version 7.3. Save it with save(..., '-v7').")
    unreadable = FileFormatError(
        "SciPy cannot read it as a MAT-file. Save a matrix of numbers with save(..., '-v7')."
    )
    file: Any = io.BytesIO(data)  # SciPy's stubs allow only paths.
    try:
        size = sum(8 * math.prod(shape) for _, shape, _ in whosmat(file))
    except Exception:
        size = 0  # An object has no shape; the variables beside it may still be read.
    check_limit("its unpacked size", size, MAX_FILE_BYTES, "Save the starts alone.")
    try:
        found = loadmat(file, simplify_cells=True)
    except Exception:
        raise unreadable from None
    variables = {key: value for key, value in found.items() if not key.startswith("__")}
    return _states_among(variables, names, table, optional)


def _states_among(
    variables: Mapping[str, Any], names: Sequence[str], table: str | None, optional: Sequence[str]
) -> Array:
    """The variable `table`; or a vector for each state; or the only variable of the right shape."""
    listed = f"{', '.join(variables):.200}" or "none"
    by_name = table is None and all(match_columns(list(variables), names))
    if not by_name and any(match_columns(list(variables), optional)):
        raise FileFormatError(
            f"{', '.join(optional):.200} are read only beside a vector for each of "
            f"{', '.join(names)}. Save those, and name no table."
        )
    if table is not None:
        if table not in variables:
            raise FileFormatError(f"it has no variable {table}. It has: {listed}.")
        return _states(variables[table], names, table, optional)
    if by_name:
        return _states(variables, names, "it", optional)
    fitting = [
        key for key, value in variables.items() if len(variables) == 1 or _fits(value, names)
    ]
    if len(fitting) > 1:
        raise FileFormatError(
            f"each of {', '.join(fitting):.200} could hold the starts. Name one with --table."
        )
    if not fitting:
        raise FileFormatError(
            f"none of its variables ({listed}) is a matrix with a column for each of "
            f"{', '.join(names)}. Save one, or a vector under each of those names."
        )
    return _states(variables[fitting[0]], names, fitting[0], optional)


def _fits(value: Any, names: Sequence[str]) -> bool:
    if (fields := _fields(value)) is not None:
        return all(match_columns(list(fields), names))
    if isinstance(value, list) or (array := np.asarray(value)).dtype.kind not in "fiuc":
        return False
    return array.shape[-1:] == (len(names),) or (len(names) == 1 and array.ndim < 2)


def _fields(value: Any) -> Mapping[str, Any] | None:
    """The columns of a struct, an array of structs or a structured array, by name."""
    if isinstance(value, list) and value and all(isinstance(item, dict) for item in value):
        return {key: [item.get(key) for item in value] for key in value[0]}
    if isinstance(value, np.ndarray) and value.dtype.names:
        return {key: value[key] for key in value.dtype.names}
    return value if isinstance(value, Mapping) else None


def _states(value: Any, names: Sequence[str], what: str, optional: Sequence[str] = ()) -> Array:
    if (fields := _fields(value)) is not None:
        labels = list(fields)
        names = with_optional(labels, names, optional)
        matches = match_columns(labels, names)
        if any(len(found) != 1 for found in matches):
            raise FileFormatError(f"{what} needs one field for each of {', '.join(names)}.")
        columns = [_states(fields[labels[i]], [labels[i]], labels[i]) for (i,) in matches]
        if len({len(column) for column in columns}) > 1:
            lengths = ", ".join(str(len(column)) for column in columns)
            raise FileFormatError(f"{', '.join(names)} have {lengths} values. Give each as many.")
        return np.hstack(columns)
    if len(names) == 1 and (isinstance(value, list) or np.ndim(value) < 2):
        value = (
            [[item] for item in value] if isinstance(value, list) else np.reshape(value, (-1, 1))
        )
    return as_rows(value, len(names), what)[0]
