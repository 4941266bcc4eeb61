"""Numbers as people and spreadsheets spell them, read without guessing between two values."""

import math
import re
from collections.abc import Sequence

# Other minus signs, full-width forms and narrow spaces. Unicode's own normalisation would turn
# 10² into 102.
_PLAIN = str.maketrans("−–－＋．，\u00a0\u202f\u2009’dD", "---+.,   'ee")
_EXPONENT = r"(?:[eE][+-]?\d+)?"
_UNGROUPED = {
    mark: re.compile(rf"[+-]?(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+){_EXPONENT}") for mark in ".,"
}
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{other} '])\d{{3}}(?:\1\d{{3}})*(?:[{mark}]\d*)?")
    for mark, other in (".,", ",.")
}
_OTHER_MARK = {".": ",", ",": "."}


class NumeralError(ValueError):
    """The cell at `index` is not one definite number."""

    def __init__(self, index: int, cause: str) -> None:
        super().__init__(cause)
        self.index = index


class Exact(str):
    """A number that its file stores as one, in Python's spelling: no decimal mark is in doubt."""


def spelt(value: float, about: float = 0.0) -> str:
    """`value` with enough figures to show six of its distance from `about`."""
    ratio = abs(float(value) / float(value - about)) if value != about else math.inf
    shared = math.floor(math.log10(min(ratio, 1e15))) if ratio > 1 else 0
    return f"{value:.{min(6 + shared, 15)}g}"


def is_number(text: str) -> bool:
    """Whether `text` is a number with either decimal mark."""
    return any(_value(text, mark) is not None for mark in ".,")


def read_numbers(cells: Sequence[str], *, mark: str | None, usual_mark: str) -> list[float]:
    """The values of cells that share a decimal mark.

    With `mark=None` the cells decide. Where they could all have either mark, as 1.234 can, only
    `usual_mark` is taken for a decimal mark.
    """
    certain = mark is not None
    if mark is None:
        mark, certain = _evident_mark([c for c in cells if not isinstance(c, Exact)], usual_mark)
    values = []
    for index, cell in enumerate(cells):
        if isinstance(cell, Exact):
            values.append(float(cell))
            continue
        value = _value(cell, mark)
        if value is None:
            raise NumeralError(index, _fault(cell, mark))
        if not math.isfinite(value):
            raise NumeralError(index, f"{cell!r:.40} is too large for a double")
        if not certain and _OTHER_MARK[mark] in cell and _value(cell, _OTHER_MARK[mark]):
            raise NumeralError(
                index,
                f"{cell!r} may be a decimal or have a thousands separator. Name the file's "
                "decimal mark with --decimal",
            )
        values.append(value)
    return values


def _evident_mark(cells: Sequence[str], usual_mark: str) -> tuple[str, bool]:
    """The decimal mark of the first cell that allows only one, and whether grouping was seen."""
    found = None
    for cell in cells:
        if "." in cell and "," in cell:
            last = max(".,", key=cell.rfind)
            if _value(cell, last) is not None:
                return last, True
        elif found is None:
            marks = [mark for mark in ".," if _value(cell, mark) is not None]
            found = marks[0] if len(marks) == 1 else None
    return found or usual_mark, False


def _value(cell: str, mark: str) -> float | None:
    text = cell if _UNGROUPED[mark].fullmatch(cell) else _ungrouped(cell, mark)
    return None if text is None else float(text.replace(mark, "."))


def _ungrouped(cell: str, mark: str) -> str | None:
    # A spreadsheet marks a number kept as text with a leading apostrophe.
    text = cell.translate(_PLAIN).removeprefix("'")
    if _UNGROUPED[mark].fullmatch(text):
        return text
    grouped = _GROUPED[mark].fullmatch(text)
    return text.replace(grouped[1], "") if grouped else None


def _fault(cell: str, mark: str) -> str:
    if not cell:
        return "the cell is empty. Fill it in, or delete the row"
    if is_number(cell):
        return f"{cell!r:.40} does not have the file's decimal mark {mark!r}. Use one throughout"
    return f"{cell!r:.40} is not a finite number. Write a plain one, such as -1{mark}5"
