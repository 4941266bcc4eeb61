"""Reading starts from a file, and writing tables of results."""

import csv
import io
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np
from numpy.typing import NDArray

from optihold.atomic import write_atomically
from optihold.csv_states import match_columns, parse_states
from optihold.errors import FileFormatError, InputError
from optihold.limits import MAX_FILE_BYTES, check_limit
from optihold.runtime.arrays import Array, as_rows

Column = tuple[str, NDArray[Any] | Sequence[str]]

_ARCHIVES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")


def read_states(
    path: str | os.PathLike[str], names: Sequence[str], *, decimal: str | None = None
) -> Array:
    """The states in a CSV or .npy file, shape (k, n), with columns in the order of `names`.

    `decimal` is "." or ",", for a CSV file whose numbers do not show which it uses.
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
    try:
        if data.startswith(_ARCHIVES):
            raise FileFormatError("it is a workbook or an archive. Save it as CSV or as .npy.")
        if data.startswith(np.lib.format.MAGIC_PREFIX):
            return _array_states(Path(path), names)
        return parse_states(data, names, decimal)
    except InputError as error:
        raise FileFormatError(f"Cannot read {path}: {error}") from None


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
    path: str | os.PathLike[str], names: Sequence[str], t: Array, x: Array, u: Array
) -> Path:
    """A table of times, states and inputs, under `names`. The last time has no input: NaN."""
    held = np.vstack([u, np.full((len(x) - len(u), u.shape[1]), np.nan)])
    time = _distinct([*names, "t"])[-1]
    return write_table(path, [(time, t), *zip(names, np.hstack([x, held]).T, strict=True)])


def named(names: Sequence[str], values: Iterable[float]) -> str:
    """A vector in words: "a = 1, b = 2"."""
    return ", ".join(f"{name} = {value:.6g}" for name, value in zip(names, values, strict=True))


def _array_states(path: Path, names: Sequence[str]) -> Array:
    try:
        # Mapping checks the header's shape against the file's size before anything is allocated.
        array = np.array(np.load(path, mmap_mode="r", allow_pickle=False))
    except (ValueError, OSError, OverflowError, EOFError, SyntaxError, TokenError):
        raise FileFormatError(
            "it is damaged or holds Python objects. Save an array of numbers with numpy.save."
        ) from None
    if fields := array.dtype.names:
        matches = match_columns(fields, names)
        if any(len(found) != 1 for found in matches):
            raise FileFormatError(f"it needs one field for each of {', '.join(names)}.")
        array = np.column_stack([array[fields[found[0]]] for found in matches])
    if array.ndim == 1 and len(names) == 1:
        array = array[:, None]
    return as_rows(array, len(names), "the array")[0]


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
