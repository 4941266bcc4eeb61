"""Finding the states in a CSV file as people save it."""

import codecs
import csv
import io
import re
import unicodedata
import warnings
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from optihold.errors import FileFormatError, OptiholdWarning
from optihold.numerals import NumeralError, is_number, read_numbers
from optihold.runtime.arrays import Array

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# A comma may be a decimal mark and a space may be padding, so they come last.
_DELIMITERS = (";", "\t", "|", ",", " ")
_HEAD_ROWS = 100
_UNIT = re.compile(r"\s*(\[[^\[\]]*\]|\([^()]*\))$")
_SWALLOWED_ROW = re.compile(r"\n[+-]?\d[\d.]*[,;\t|]")
_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?]|#+$)")
_FAILED_NUMBER = re.compile(r"[+\-−.,(]*(\d|∞|(nan|inf|infinity|na|n/a|null|none)$)|#", re.I)


class _Row(NamedTuple):
    line: int
    cells: list[str]
    comment: bool


def parse_states(data: bytes, names: Sequence[str], decimal: str | None) -> Array:
    """The (k, n) states in the bytes of a CSV file."""
    text = _decode(data)
    delimiter = _find_delimiter(text, names)
    rows = list(_rows(text, delimiter))
    for row in rows if '"' in text else ():
        if any(_SWALLOWED_ROW.search(cell) for cell in row.cells):
            raise FileFormatError(f"a quotation mark before row {row.line} is not closed.")
    header = _find_header(rows, names)
    if header is None:
        body, columns = _body_without_header(rows, names)
    else:
        body, columns = _body_under_header(rows, header, names, delimiter)
    if not body:
        raise FileFormatError(f"it has no rows of numbers. Write {len(names)} in each row.")
    cells = [row.cells[i] if i < len(row.cells) else "" for row in body for i in columns]
    try:
        values = read_numbers(cells, mark=decimal, usual_mark="," if delimiter == ";" else ".")
    except NumeralError as error:
        place, column = divmod(error.index, len(names))
        raise FileFormatError(f"row {body[place].line}, state {names[column]}: {error}.") from None
    return np.array(values).reshape(len(body), len(names))


def match_columns(labels: Sequence[str], names: Sequence[str]) -> list[list[int]]:
    """For each name, the columns whose label is closest to it in spelling."""
    matches = []
    for name in names:
        found: list[int] = []
        for spell in (str, _folded, lambda label: _folded(_UNIT.sub("", label))):
            # With states v and V, a looser spelling would stand for both.
            if not found and [spell(other) for other in names].count(spell(name)) == 1:
                found = [i for i, label in enumerate(labels) if spell(label) == spell(name)]
        matches.append(found)
    return matches


def _folded(label: str) -> str:
    """A label without its letter case and separators, and with Greek letters spelt out."""
    letters = unicodedata.normalize("NFKC", label).casefold().removeprefix("'")
    spelt = "".join(
        unicodedata.name(letter).split()[-1].lower() if "α" <= letter <= "ω" else letter
        for letter in letters
    )
    return re.sub(r"[\s_{}\\-]", "", spelt).replace("lamda", "lambda") or label


def _decode(data: bytes) -> str:
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:200]:
        little_endian = data[1:200:2].count(0) > data[0:200:2].count(0)
        encoding = "utf-16-le" if little_endian else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        # Digits are the same in all code pages, and a label read in the wrong one matches no state.
        text = "\0" if encoding else data.decode("cp1252", errors="replace")
    if "\0" in text:
        raise FileFormatError("it is not text, or is cut short. Save it as CSV or as .npy.")
    return re.sub("[\ufeff\u200b\u200e\u200f]", "", text).rstrip("\x1a")


def _rows(text: str, delimiter: str) -> Iterator[_Row]:
    """The rows that are not blank, without padding or trailing empty cells."""
    lines = io.StringIO(text, newline=None)
    spaced = (line.replace("\t", " ").strip() + "\n" for line in lines)
    reader = csv.reader(
        spaced if delimiter == " " else lines, delimiter=delimiter, skipinitialspace=True
    )
    try:
        for raw in reader:
            cells = [cell.strip() for cell in raw]
            while cells and not cells[-1]:
                cells.pop()
            if not cells or cells[0].startswith("```"):
                continue
            comment = cells[0].startswith("#") and not _SPREADSHEET_ERROR.match(cells[0])
            # "#7" before numbers is a row's label.
            comment = comment and not (cells[0][1:].isdigit() and len(cells) > 1)
            if comment:  # NumPy writes its header as a comment.
                cells[0] = cells[0].lstrip("# ") or "#"
                cells = cells[1:] if delimiter == " " and cells[0] == "#" else cells
            yield _Row(reader.line_num, cells, comment)
    except csv.Error as error:
        raise FileFormatError(f"row {reader.line_num}: {error}.") from None


def _find_delimiter(text: str, names: Sequence[str]) -> str:
    """The delimiter that reveals a header, or else the most rows of numbers."""

    def merit(delimiter: str) -> tuple[bool, int, int]:
        try:
            head = list(islice(_rows(text, delimiter), _HEAD_ROWS))
        except FileFormatError:
            return False, 0, 0
        header = _find_header(head, names)
        if header is not None and len(head[header].cells) > 1:
            return True, 0, 0
        # With one column and a header, "1,5" is a number. Without a header it may be two.
        wide = 1 if header is not None else 2
        filled = [[cell for cell in row.cells if cell] for row in head if not row.comment]
        numeric = [len(cells) for cells in filled if all(map(is_number, cells))]
        fitting = numeric.count(len(names)) if len(names) >= wide else 0
        return False, fitting, sum(width > 1 for width in numeric)

    best = max(_DELIMITERS, key=merit)
    # One column shows no delimiter, and so no sign of the semicolon's decimal comma.
    return "\t" if best == ";" and ";" not in text else best


def _find_header(rows: Sequence[_Row], names: Sequence[str]) -> int | None:
    """The row that names every state before any row of numbers; failing that, such a comment."""
    header = None
    for index, row in enumerate(rows[:_HEAD_ROWS]):
        if all(match_columns(row.cells, names)):
            header = index
            if not row.comment:
                break
        elif not row.comment:
            is_start = len(row.cells) >= len(names) and all(map(is_number, row.cells))
            if is_start or header is not None:
                break
    return header


def _body_under_header(
    rows: Sequence[_Row], index: int, names: Sequence[str], delimiter: str
) -> tuple[list[_Row], list[int]]:
    header = rows[index]
    columns = []
    for name, found in zip(names, match_columns(header.cells, names), strict=True):
        if len(found) > 1:
            raise FileFormatError(f"row {header.line} has {len(found)} columns {name}. Keep one.")
        columns.append(found[0])
        if (label := header.cells[found[0]]) != name and _UNIT.search(label):
            message = f"Column {label!r} is read as it stands: units are not converted."
            warnings.warn(message, OptiholdWarning, stacklevel=4)
    body = [row for row in rows[index + 1 :] if not row.comment and row.cells != header.cells]
    for row in body:
        # Spaces cannot mark an empty cell, so a short row's numbers could be in any column.
        extra = len(row.cells) - len(header.cells)
        if extra > 0 or (extra < 0 and delimiter == " "):
            raise FileFormatError(
                f"row {row.line} has {len(row.cells)} cells and the header has "
                f"{len(header.cells)}. With decimal commas, separate the cells by semicolons."
            )
    return body, columns


def _body_without_header(
    rows: Sequence[_Row], names: Sequence[str]
) -> tuple[list[_Row], list[int]]:
    titles = 0
    while titles < len(rows) and (rows[titles].comment or _is_text(rows[titles])):
        titles += 1
    for row in rows[:titles]:
        _refuse_partial_header(row, names, last=row is rows[titles - 1])
    body = [row for row in rows[titles:] if not row.comment]
    margin = min((next(i for i, cell in enumerate(row.cells) if cell) for row in body), default=0)
    for row in body:
        if (width := len(row.cells) - margin) != len(names):
            raise FileFormatError(
                f"row {row.line} has {width} cells, not one for each of {', '.join(names)}. "
                "Correct it, or add a header that names the states."
            )
    return body, list(range(margin, margin + len(names)))


def _is_text(row: _Row) -> bool:
    """Whether a row is words, and so not a start with a slip in it."""
    return not any(_FAILED_NUMBER.match(cell) for cell in row.cells[:1]) and not (
        len(row.cells) > 1 and any(map(is_number, row.cells))
    )


def _refuse_partial_header(row: _Row, names: Sequence[str], *, last: bool) -> None:
    """Columns under labels that are not the states' could be in any order."""
    matches = match_columns(row.cells, names)
    missing = [name for name, found in zip(names, matches, strict=True) if not found]
    named = len(names) - len(missing)
    labels = sum(map(bool, row.cells))
    as_wide = labels >= len(names) > 1 and last and not row.comment
    if as_wide or (named and 2 * named >= labels):
        raise FileFormatError(
            f"row {row.line} looks like a header but has no column {', '.join(missing)} (it has "
            f"{', '.join(row.cells):.200}). Name the states, in UTF-8, or delete the row to "
            f"read the columns in the order {', '.join(names)}."
        )
