"""Reading starts from a file, and writing tables of results."""

import csv
import io
import os
import warnings
import zipfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from optihold.base.arrays import Array
from optihold.base.atomic import write_atomically
from optihold.errors import FileFormatError, InputError, OptiholdWarning
from optihold.io.array_states import mat_states, npy_states, npz_states
from optihold.io.csv_states import parse_states
from optihold.io.numerals import spelt
from optihold.io.workbook_states import workbook_states
from optihold.limits import MAX_FILE_BYTES, check_limit

Column = tuple[str, NDArray[Any] | Sequence[str]]

_ZIP = b"PK\x03\x04"
_OLD_OFFICE = b"\xd0\xcf\x11\xe0"
_GZIP = b"\x1f\x8b"
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")


def read_states(
    path: str | os.PathLike[str],
    names: Sequence[str],
    *,
    decimal: str | None = None,
    table: str | None = None,
    optional: Sequence[str] = (),
) -> Array:
    """The states in a CSV, .xlsx, .mat, .npy or .npz file: shape (k, n), in the order of `names`.

    Args:
        decimal: "." or ",", for numbers in text that do not show which mark they use.
        table: the name of the sheet or variable, for a file in which several could be meant.
        optional: more names, which a file may label all or none of. Their columns follow.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f'decimal must be ".", "," or None; got {decimal!r}.')
    try:
        with Path(path).open("rb") as file:
            size = os.fstat(file.fileno()).st_size
            # A pipe has no size to check beforehand.
            data = file.read((size or MAX_FILE_BYTES) + 1) if size <= MAX_FILE_BYTES else b""
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    check_limit(f"The size of {path}", max(size, len(data)), MAX_FILE_BYTES, "Split the file.")
    notices: list[str] = []
    try:
        states = _parse(data, Path(path).suffix.lower(), names, optional, decimal, table, notices)
    except InputError as error:
        raise FileFormatError(f"Cannot read {path}: {error}") from None
    for notice in notices:
        warnings.warn(notice, OptiholdWarning, stacklevel=2)
    return states


def write_table(path: str | os.PathLike[str], columns: Sequence[Column]) -> Path:
    """Write labelled columns as CSV, or by the path's suffix as .tsv or a structured .npy."""
    labels = _distinct([label for label, _ in columns])
    arrays = [values for _, values in columns]
    suffix = Path(path).suffix.lower()
    if suffix == ".npy":
        buffer = io.BytesIO()
        fields = [(label, np.asarray(a).dtype) for label, a in zip(labels, arrays, strict=True)]
        np.save(buffer, np.rec.fromarrays(arrays, np.dtype(fields)))
        return write_atomically(path, buffer.getvalue())
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t" if suffix == ".tsv" else ",", lineterminator="\n")
    writer.writerow(map(_as_text, labels))
    cells = [a.tolist() if isinstance(a, np.ndarray) else map(_as_text, a) for a in arrays]
    writer.writerows(zip(*cells, strict=True))
    return write_atomically(path, text.getvalue())


def write_run(
    path: str | os.PathLike[str],
    names: Sequence[str],
    t: Array,
    x: Array,
    u: Array,
    z: Array | None = None,
    more: Sequence[Column] = (),
) -> Path:
    """Times, states, inputs and any algebraic states, under `names`. The last input is NaN."""
    held = np.vstack([u, np.full((len(x) - len(u), u.shape[1]), np.nan)])
    time, values = _distinct([*names, "t"])[-1], np.hstack([x, held, *([] if z is None else [z])])
    return write_table(path, [(time, t), *zip(names, values.T, strict=True), *more])


def earlier_names(states: Sequence[str], inputs: Sequence[str], memory: int) -> list[str]:
    """Labels for the inputs of the last `memory` periods, oldest first: u_prev2, u_prev1."""
    labels = [f"{name}_prev{age}" for age in range(memory, 0, -1) for name in inputs]
    return _distinct([*states, *inputs, *labels])[len(states) + len(inputs) :]


def named(
    names: Sequence[str], values: Iterable[float], about: Iterable[float] | None = None
) -> str:
    """A vector in words, "a = 1, b = 2", with the figures that set it apart from `about`."""
    entries = zip(names, values, [0.0] * len(names) if about is None else about, strict=True)
    return ", ".join(f"{name} = {spelt(value, centre)}" for name, value, centre in entries)


def _parse(
    data: bytes,
    suffix: str,
    names: Sequence[str],
    optional: Sequence[str],
    decimal: str | None,
    table: str | None,
    notices: list[str],
) -> Array:
    """The content tells the format, since a pipe has no suffix and a file may have a wrong one."""
    members = _members(data) if data.startswith(_ZIP) else []
    if any(member.startswith("xl/workbook.xml") for member in members):
        return workbook_states(data, names, decimal, table, notices, optional)
    if members and all(member.endswith(".npy") for member in members):
        return npz_states(data, names, table, optional)
    if data.startswith((_ZIP, _OLD_OFFICE, _GZIP)):
        raise FileFormatError(
            "it is an archive, or a workbook that is not plain .xlsx. Save it as CSV or as .xlsx, "
            "with no password."
        )
    # Version 4 of MATLAB's format has no signature.
    if b"\0" in data[:128] and (
        data.startswith(b"MATLAB") or (suffix == ".mat" and b"\0\0" in data)
    ):
        return mat_states(data, names, table, optional)
    if table is not None:
        raise FileFormatError(f"it has no sheets or variables to find {table!r} in. Name none.")
    if data.startswith(np.lib.format.MAGIC_PREFIX):
        return npy_states(data, names, optional)
    return parse_states(data, names, decimal, notices, optional)


def _members(data: bytes) -> list[str]:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            members = archive.infolist()
    except (zipfile.BadZipFile, ValueError, NotImplementedError):
        raise FileFormatError("it is a damaged workbook or archive. Save it again.") from None
    size = sum(member.file_size for member in members)
    check_limit("its unpacked size", size, MAX_FILE_BYTES, "Split the file.")
    return [member.filename for member in members]


def _distinct(labels: Sequence[str]) -> list[str]:
    """Labels with underscores added to repeats: a state may well be called `cost`."""
    seen: list[str] = []
    for label in labels:
        while label in seen:
            label += "_"
        seen.append(label)
    return seen


def _as_text(cell: str) -> str:
    """Text that a spreadsheet will not run as a formula."""
    return f"'{cell}" if cell.startswith(_FORMULA_STARTS) else cell
