"""Finding the states in the rows of a table, among its titles, header, units and totals."""

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from optihold.base.arrays import Array
from optihold.errors import FileFormatError
from optihold.io.numerals import NumeralError, is_number, read_numbers

# Rows searched for a header and a delimiter. More allow a longer preamble, and take longer.
HEAD_ROWS = 100
# How nearly a last row must be the sum of the others. More notices rounded sums, and chance ones.
_SUM_TOLERANCE = 1e-6

_UNIT = re.compile(r"\s*(\[[^\[\]]*\]|\([^()]*\))$")
_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?]|#+$)")
_FAILED_NUMBER = re.compile(r"[+\-−.,(]*(\d|∞|(nan|inf|infinity|na|n/a|null|none)$)|#", re.I)
# Units, and perhaps a description, under the header.
_MOST_UNIT_ROWS = 2
_UNIT_CELL = re.compile(
    r"|[-–—]+|\[.*\]|\((?![-+\d.,]{2,}\)|[02-9]\)).*\)|(1 ?/ ?)?([^\W\d]|[%°‰]).*"
)
_COMMON_UNIT = re.compile(r"[\[(°%].*|.*/[a-z].*|[kcmµ]?(m|g|s|N|Nm|V|A|W|Pa|K|rad|deg|bar|rpm)")
_PI = re.compile(r"(pi|π)\b", re.I)
_TOTAL = (
    r"(grand |sub ?)?totals?|sums?|σ|∑|(gesamt|zwischen)?summe|gesamt(ergebnis)?|insgesamt|somme"
    r"|total général|totaux|total general|suma|soma|totale|totaal|totalt|summa|razem|celkem|toplam"
    r"|итого?|всего|сумма|合計|総計|小計|合计|总计|總計|小计|합계|총계"
)
_STATISTIC = (
    r"mean|averages?|avg|median|min(imum)?|max(imum)?|std ?(dev)?|stdev|sd|standard deviation"
    r"|variance|count|mittelwert|durchschnitt|anzahl|moyenne|media|média|promedio|среднее|平均値?"
    r"|平均值|평균"
)


class Row(NamedTuple):
    """A row that is not blank, without padding or trailing empty cells."""

    line: int
    cells: list[str]
    comment: bool

    def at(self, columns: Sequence[int]) -> list[str]:
        return [self.cells[i] if i < len(self.cells) else "" for i in columns]


def visible(text: str) -> str:
    """Text without byte-order marks and other characters of no width."""
    return re.sub("[\ufeff\u200b\u200e\u200f]", "", text)


def as_row(line: int, cells: list[str]) -> Row | None:
    """The row of these trimmed cells, or None if it is blank."""
    while cells and not cells[-1]:
        cells.pop()
    if not cells or cells[0].startswith("```"):
        return None
    comment = cells[0].startswith("#") and not _SPREADSHEET_ERROR.match(cells[0])
    # "#7" before numbers is a row's label.
    comment = comment and not (cells[0][1:].isdigit() and len(cells) > 1)
    if comment:  # NumPy writes its header as a comment.
        cells[0] = cells[0].lstrip("# ") or "#"
    return Row(line, cells, comment)


def states_in(
    rows: Sequence[Row],
    names: Sequence[str],
    decimal: str | None,
    notices: list[str],
    delimiter: str | None = None,
    optional: Sequence[str] = (),
) -> Array:
    """The (k, n) states. What the user should be warned of is added to `notices`."""
    header = find_header(rows, names)
    if header is None:
        body, columns = _body_without_header(rows, names, notices)
    else:
        names = with_optional(rows[header].cells, names, optional)
        columns = _columns(rows[header], names, notices)
        body = _body_under_header(rows[header], rows[header + 1 :], columns, notices)
        if delimiter is not None:
            _check_widths(rows[header], body, delimiter)
    if not body:
        raise FileFormatError(f"it has no rows of numbers. Write {len(names)} in each row.")
    cells = [cell for row in body for cell in row.at(columns)]
    try:
        values = read_numbers(cells, mark=decimal, usual_mark="," if delimiter == ";" else ".")
    except NumeralError as error:
        place, column = divmod(error.index, len(names))
        raise FileFormatError(f"row {body[place].line}, state {names[column]}: {error}.") from None
    states = np.array(values).reshape(len(body), len(names))
    if len(body) > 2 and _label(body[-1]) and _ends_in_sum(states):
        notices.append(
            f"Row {body[-1].line} is the sum of the rows above, and is read as a start. "
            "Delete it if it is not one."
        )
    return states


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


def with_optional(
    labels: Sequence[str], names: Sequence[str], optional: Sequence[str]
) -> list[str]:
    """The names to read: with the `optional` ones, if the labels have those."""
    found = match_columns(labels, [*names, *optional])[len(names) :]
    missing = [name for name, columns in zip(optional, found, strict=True) if not columns]
    if any(found) and missing:
        raise FileFormatError(
            f"it lacks {', '.join(missing):.200}. Give all of {', '.join(optional):.200}, or none."
        )
    return [*names, *optional] if any(found) else list(names)


def _folded(label: str) -> str:
    """A label without its letter case and separators, and with Greek letters spelt out."""
    letters = unicodedata.normalize("NFKC", label).casefold().removeprefix("'")
    spelt = "".join(
        unicodedata.name(letter).split()[-1].lower() if "α" <= letter <= "ω" else letter
        for letter in letters
    )
    return re.sub(r"[\s_{}\\-]", "", spelt).replace("lamda", "lambda") or label


def find_header(rows: Sequence[Row], names: Sequence[str]) -> int | None:
    """The row that names every state before any row of numbers; failing that, such a comment."""
    header = None
    for index, row in enumerate(rows[:HEAD_ROWS]):
        if all(match_columns(row.cells, names)):
            header = index
            if not row.comment:
                break
        elif not row.comment:
            is_start = len(row.cells) >= len(names) and all(map(is_number, row.cells))
            if is_start or header is not None:
                break
    return header


def _columns(header: Row, names: Sequence[str], notices: list[str]) -> list[int]:
    columns = []
    for name, found in zip(names, match_columns(header.cells, names), strict=True):
        if len(found) > 1:
            raise FileFormatError(f"row {header.line} has {len(found)} columns {name}. Keep one.")
        columns.append(found[0])
        if (label := header.cells[found[0]]) != name and _UNIT.search(label):
            notices.append(f"Column {label!r} is read as it stands: units are not converted.")
    return columns


def _body_under_header(
    header: Row, rows: Sequence[Row], columns: list[int], notices: list[str]
) -> list[Row]:
    body = [row for row in rows if not row.comment and row.cells != header.cells]
    for row in body[:_MOST_UNIT_ROWS]:
        cells = row.at(columns)
        if not _are_units(cells) or sorted(cells) == sorted(header.at(columns)):
            break
        notices.append(
            f"Row {row.line} ({', '.join(cells):.200}) is taken for units and skipped. The "
            "columns are read as they stand: units are not converted."
        )
        body = [other for other in body if other.cells != row.cells]
    return _without_summaries(body, columns, notices)


def _are_units(cells: Sequence[str]) -> bool:
    """Whether cells are units, and so not a start with slips in it."""
    words = [cell for cell in cells if cell != "1"]
    if len(words) < len(cells) and not any(map(_COMMON_UNIT.fullmatch, words)):
        return False
    slips = (
        cell[:1].isalpha() and (_FAILED_NUMBER.match(cell) or _PI.match(cell)) for cell in words
    )
    return any(words) and all(map(_UNIT_CELL.fullmatch, words)) and not any(slips)


def _without_summaries(body: list[Row], columns: Sequence[int], notices: list[str]) -> list[Row]:
    """Drop the rows labelled as totals. "Max" or "mean" may well name a start, so those stay."""
    labels = [_label(row) for row in body]
    if len(body) > 1 and len(set(labels)) == 1:  # A label that all rows share sets none apart.
        return body
    kept, skipped, doubtful = [], [], []
    for row, label in zip(body, labels, strict=True):
        if label and re.fullmatch(rf"{_STATISTIC}|(.* )?({_TOTAL})( .*)?", label):
            if re.fullmatch(_TOTAL, label) or not all(map(is_number, row.at(columns))):
                skipped.append(f"{row.line} ({label})")
                continue
            doubtful.append(f"{row.line} ({label})")
        kept.append(row)
    if skipped:
        notices.append(f"Skipped as a summary of other rows: row {', '.join(skipped):.200}.")
    if doubtful:
        notices.append(
            f"Labelled like a summary, but read as a start: row {', '.join(doubtful):.200}. "
            "Delete what is not one."
        )
    return kept


def _label(row: Row) -> str:
    """A row's first words, in lower case and without punctuation or a remark in brackets."""
    for cell in row.cells:
        if cell and not cell[0].isdigit() and not is_number(cell):
            return " ".join(re.findall(r"[\w∑]+", _UNIT.sub("", cell).casefold()))
    return ""


def _ends_in_sum(states: Array) -> bool:
    with np.errstate(all="ignore"):
        return bool(
            states[-1].any() and np.allclose(states[-1], states[:-1].sum(0), _SUM_TOLERANCE, 0)
        )


def _check_widths(header: Row, body: Sequence[Row], delimiter: str) -> None:
    for row in body:
        # Spaces cannot mark an empty cell, so a short row's numbers could be in any column.
        extra = len(row.cells) - len(header.cells)
        if extra > 0 or (extra < 0 and delimiter == " "):
            remedy = " With decimal commas, separate the cells by semicolons." * (delimiter == ",")
            raise FileFormatError(
                f"row {row.line} has {len(row.cells)} cells and the header has "
                f"{len(header.cells)}. Give each row one cell for each label.{remedy}"
            )


def _body_without_header(
    rows: Sequence[Row], names: Sequence[str], notices: list[str]
) -> tuple[list[Row], list[int]]:
    titles = 0
    while titles < len(rows) and (rows[titles].comment or _is_text(rows[titles])):
        titles += 1
    for row in rows[:titles]:
        _refuse_partial_header(row, names, last=row is rows[titles - 1])
    body = [row for row in rows[titles:] if not row.comment]
    body = _without_summaries(body, range(len(names)), notices)
    margin = min((next(i for i, cell in enumerate(row.cells) if cell) for row in body), default=0)
    for row in body:
        if (width := len(row.cells) - margin) != len(names):
            raise FileFormatError(
                f"row {row.line} has {width} cells, not one for each of {', '.join(names)}. "
                "Correct it, or add a header that names the states."
            )
    return body, list(range(margin, margin + len(names)))


def _is_text(row: Row) -> bool:
    """Whether a row is words, and so not a start with a slip in it."""
    return not any(_FAILED_NUMBER.match(cell) for cell in row.cells[:1]) and not (
        len(row.cells) > 1 and any(map(is_number, row.cells))
    )


def _refuse_partial_header(row: Row, names: Sequence[str], *, last: bool) -> None:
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
