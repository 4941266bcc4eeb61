"""The states on a sheet of an .xlsx workbook."""

import io
import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import closing
from typing import Any

from optihold.base.arrays import Array
from optihold.errors import FileFormatError, MissingDependencyError
from optihold.io.numerals import Exact, is_number
from optihold.io.state_rows import Row, as_row, find_header, states_in, visible

# What stands for a formula that no spreadsheet has calculated. A row of them is not blank.
_UNCALCULATED = "#UNCALCULATED!"


def workbook_states(
    data: bytes,
    names: Sequence[str],
    decimal: str | None,
    table: str | None,
    notices: list[str],
    optional: Sequence[str] = (),
) -> Array:
    """The states on the sheet `table`, or else on the only visible one that could hold them."""
    sheets, hidden = _sheets(data)
    if table is None:
        shown = {title: rows for title, rows in sheets.items() if rows and title not in hidden}
        headed = [title for title, rows in shown.items() if find_header(rows, names) is not None]
        fitting = headed or [title for title in shown if _has_start(shown[title], len(names))]
        if len(fitting) > 1:
            raise FileFormatError(
                f"each of the sheets {', '.join(fitting):.200} could hold the starts. "
                "Name one with --table."
            )
        table = [*fitting, *shown, *sheets, ""][0]
    if table not in sheets:
        raise FileFormatError(f"it has no sheet {table}. It has: {', '.join(sheets):.200}.")
    try:
        return states_in(sheets[table], names, decimal, notices, optional=optional)
    except FileFormatError as error:
        remedy = " Open the workbook in a spreadsheet and save it, to store its formulas' values."
        raise FileFormatError(
            f"sheet {table}: {error}{remedy * (_UNCALCULATED in str(error))}"
        ) from None


def _has_start(rows: Sequence[Row], n: int) -> bool:
    return any(sum(map(is_number, row.cells)) >= n for row in rows)


def _sheets(data: bytes) -> tuple[dict[str, list[Row]], set[str]]:
    """Each sheet's rows by its title, and the titles of those that are hidden."""
    try:
        from openpyxl import load_workbook
    except ImportError as error:
        raise MissingDependencyError(
            "Reading .xlsx needs openpyxl. Install it with: pip install openpyxl"
        ) from error
    try:
        with (
            warnings.catch_warnings(action="ignore"),  # They are about styles and extensions.
            closing(load_workbook(io.BytesIO(data), read_only=True, data_only=True)) as values,
            closing(load_workbook(io.BytesIO(data), read_only=True)) as formulas,
        ):
            sheets = values.worksheets
            hidden = {sheet.title for sheet in sheets if sheet.sheet_state != "visible"}
            return {s.title: list(_rows(s, formulas[s.title])) for s in sheets}, hidden
    except Exception:  # Damage surfaces as an error of any kind.
        raise FileFormatError("openpyxl cannot read this workbook. Save it again.") from None


def _rows(values: Any, formulas: Any) -> Iterator[Row]:
    for sheet in (values, formulas):
        sheet.reset_dimensions()  # Some programs record a size that leaves rows out.
    for line, cells in enumerate(zip(values.rows, formulas.values, strict=True), 1):
        if row := as_row(line, [*map(_text, *cells)]):
            yield row


def _text(cell: Any, formula: object) -> str:
    if cell.value is None:
        # A formula that gave empty text has a type all the same.
        return _UNCALCULATED if formula is not None and cell.data_type == "n" else ""
    if type(cell.value) in (int, float) and math.isfinite(cell.value):
        return Exact(repr(cell.value))
    return visible(str(cell.value)).strip()
