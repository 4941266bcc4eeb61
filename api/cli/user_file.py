"""Running a user's plant file, and pointing at their line when it is wrong."""

import ast
import runpy
import sys
import textwrap
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from linecache import checkcache, getlines
from pathlib import Path
from typing import Any

from optihold.errors import InputError, OptiholdError

_SHOWN_LINES = 8


def run_file(path: Path) -> dict[str, Any]:
    """The file's variables. It may import its neighbours, and its `__main__` block is skipped."""
    if b"\0" in path.read_bytes():
        raise InputError(f"{path} is not Python source in UTF-8. Save it with that encoding.")
    folder = str(path.resolve().parent)
    sys.path.append(folder)  # Last, so that a neighbour called control.py hides no library.
    try:
        return runpy.run_path(str(path), run_name="optihold_plant_file")
    except SyntaxError as error:
        if error.filename and Path(error.filename).is_file():
            cause = f"{type(error).__name__}: {error.msg}"
            raise _located(error.filename, error.lineno or 1, None, cause) from error
        raise _at_last_own_frame(path, error) from error
    except (Exception, SystemExit) as error:
        raise _at_last_own_frame(path, error) from error
    finally:
        with suppress(ValueError):
            sys.path.remove(folder)


@contextmanager
def blaming(path: Path | None, *variables: str) -> Iterator[None]:
    """Point at the assignment of one of `variables`, for a fault that shows only on use."""
    try:
        yield
    except InputError as error:
        nodes = [] if path is None else list(ast.walk(ast.parse(path.read_bytes())))
        for variable in variables:
            found = [node for node in nodes if _assigns(node, variable)]
            if found:
                last: Any = max(found, key=lambda node: getattr(node, "lineno", 0))
                raise _located(str(path), last.lineno, last.end_lineno, str(error)) from error
        raise


def _assigns(node: ast.AST, variable: str) -> bool:
    if not isinstance(node, ast.Assign | ast.AnnAssign):
        return False
    targets = node.targets if isinstance(node, ast.Assign) else [node.target]
    return any(isinstance(target, ast.Name) and target.id == variable for target in targets)


def _at_last_own_frame(path: Path, error: BaseException) -> InputError:
    cause = str(error) if isinstance(error, OptiholdError) else f"{type(error).__name__}: {error}"
    folder = path.resolve().parent
    frames = traceback.extract_tb(error.__traceback__)
    own = [
        frame
        for frame in frames
        if Path(frame.filename).is_file() and Path(frame.filename).resolve().parent == folder
    ]
    if not own:
        return InputError(f"{path}: {cause}")
    return _located(own[-1].filename, own[-1].lineno or 1, own[-1].end_lineno, cause)


def _located(file: str, first: int, last: int | None, cause: str) -> InputError:
    checkcache(file)
    lines = getlines(file)[first - 1 : last or first]
    shown = textwrap.indent(textwrap.dedent("".join(lines[:_SHOWN_LINES])).rstrip(), "    ")
    more = "\n    ..." if len(lines) > _SHOWN_LINES else ""
    return InputError(f"{file}, line {first}:\n{shown}{more}\n{cause}")
