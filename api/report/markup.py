"""HTML in which the user's text stays text."""

from collections.abc import Iterable, Sequence
from html import escape


class Markup(str):
    """Text that is HTML already. Everything else is escaped."""


def safe(text: str) -> str:
    return text if isinstance(text, Markup) else escape(text)


def joined(parts: Iterable[str]) -> Markup:
    return Markup("\n".join(map(safe, parts)))


def heading(text: str) -> Markup:
    return Markup(f"<h2>{safe(text)}</h2>")


def note(text: str) -> Markup:
    return Markup(f'<p class="note">{safe(text)}</p>')


def wide(markup: str) -> Markup:
    """A block that scrolls sideways rather than widen the page."""
    return Markup(f'<div class="wide">{markup}</div>')


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> Markup:
    def line(tag: str, cells: Sequence[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{safe(cell)}</{tag}>" for cell in cells) + "</tr>\n"

    body = "".join(line("td", row) for row in rows)
    return wide(f"<table>\n{line('th', header) if header else ''}{body}</table>")
