"""The rows of a CSV file as people save it: in any encoding, with any separator."""

import codecs
import csv
import io
import re
from collections.abc import Iterator, Sequence
from itertools import islice

from optihold.base.arrays import Array
from optihold.errors import FileFormatError
from optihold.io.numerals import is_number
from optihold.io.state_rows import HEAD_ROWS, Row, as_row, find_header, states_in, visible

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# A comma may be a decimal mark and a space may be padding, so they come last.
_DELIMITERS = (";", "\t", "|", ",", " ")
# Bytes searched for the zeros of UTF-16 with no mark. More may take a stray zero for them.
_SNIFFED = 200
_SWALLOWED_ROW = re.compile(r"\n[+-]?\d[\d.]*[,;\t|]")


def parse_states(
    data: bytes,
    names: Sequence[str],
    decimal: str | None,
    notices: list[str],
    optional: Sequence[str] = (),
) -> Array:
    """The (k, n) states in the bytes of a CSV file."""
    text = _decode(data)
    if text.startswith("# Created by Octave") and text.count("\n# name: ") > 1:
        raise FileFormatError("it holds several of Octave's variables as text. Save it with -v7.")
    delimiter = _find_delimiter(text, names)
    rows = list(_rows(text, delimiter))
    for row in rows if '"' in text else ():
        if any(_SWALLOWED_ROW.search(cell) for cell in row.cells):
            raise FileFormatError(f"a quotation mark before row {row.line} is not closed.")
    return states_in(rows, names, decimal, notices, delimiter, optional)


def _decode(data: bytes) -> str:
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:_SNIFFED]:
        little_endian = data[1:_SNIFFED:2].count(0) > data[0:_SNIFFED:2].count(0)
        encoding = "utf-16-le" if little_endian else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        # Digits are the same in all code pages, and a label read in the wrong one matches no state.
        text = "\0" if encoding else data.decode("cp1252", errors="replace")
    if "\0" in text:
        raise FileFormatError(
            "it is not text, or is cut short. Save it as CSV, .xlsx, .mat or .npy."
        )
    return visible(text).rstrip("\x1a")


def _rows(text: str, delimiter: str) -> Iterator[Row]:
    lines = io.StringIO(text, newline=None)
    spaced = (line.replace("\t", " ").strip() + "\n" for line in lines)
    reader = csv.reader(
        spaced if delimiter == " " else lines, delimiter=delimiter, skipinitialspace=True
    )
    try:
        for raw in reader:
            if row := as_row(reader.line_num, [cell.strip() for cell in raw]):
                if delimiter == " " and row.comment and row.cells[0] == "#":
                    del row.cells[0]
                yield row
    except csv.Error as error:
        raise FileFormatError(f"row {reader.line_num}: {error}.") from None


def _find_delimiter(text: str, names: Sequence[str]) -> str:
    """The delimiter that reveals a header, or else the most rows of numbers."""

    def merit(delimiter: str) -> tuple[bool, int, int]:
        try:
            head = list(islice(_rows(text, delimiter), HEAD_ROWS))
        except FileFormatError:
            return False, 0, 0
        header = find_header(head, names)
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
