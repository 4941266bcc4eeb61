"""Tables and progress bars. No text is ever read as markup."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager

import click
from rich import box
from rich.console import Console
from rich.progress import (
    BarColumn,
    MofNCompleteColumn,
    Progress,
    TextColumn,
    TimeElapsedColumn,
)
from rich.table import Table
from rich.text import Text

_UNWRAPPED_WIDTH = 10_000


def show_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Print a table. Cells fold in a narrow terminal, and are never cut short."""
    console = Console()

    def cell(text: str) -> Text:  # Escaped before it is measured, so that columns line up.
        return Text(text.encode(console.encoding, "backslashreplace").decode(console.encoding))

    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for label in header:
        table.add_column(cell(label), overflow="fold")
    for row in rows:
        table.add_row(*map(cell, row))
    if not console.is_terminal:
        console.width = _UNWRAPPED_WIDTH
    console.print(table)


@contextmanager
def progress() -> Iterator[Callable[..., None]]:
    """`show(stage, done=0, total=None)`: a bar in a terminal, and a line a stage in a log."""
    console = Console(stderr=True)
    columns = TextColumn("{task.description}", markup=False), BarColumn(), MofNCompleteColumn()
    live = console.is_terminal and not console.is_dumb_terminal
    bar = Progress(*columns, TimeElapsedColumn(), console=console, transient=True, disable=not live)
    task, current = bar.add_task("", total=None), None

    def show(stage: str, done: int = 0, total: int | None = None) -> None:
        nonlocal task, current
        if stage != current:
            current = stage
            bar.remove_task(task)
            task = bar.add_task(stage, total=total)
            if not live:
                click.echo(f"{stage[:1].upper()}{stage[1:]}...", err=True)
        bar.update(task, completed=done, total=total)

    if live:
        bar.start()
    try:
        yield show
    finally:
        if live:
            bar.stop()
