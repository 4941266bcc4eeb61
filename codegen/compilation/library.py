"""Plain C as a loaded library, for code such as a law's, which is too short-lived to cache."""

import ctypes
import functools
import tempfile
from collections.abc import Mapping
from pathlib import Path

from optihold.codegen.compilation import processes
from optihold.codegen.compilation.arithmetic import keeping_modes
from optihold.codegen.compilation.cache import open_cache
from optihold.codegen.compilation.toolchain import Toolchain, find_toolchain, settings_advice
from optihold.errors import BuildError

# Of the compiler's output, in an error. More may show the cause, or bury it.
_QUOTED_CHARACTERS = 1000
# This many libraries are found again by their sources. More save compiles, and keep more text.
_REMEMBERED = 8


def load_library(files: Mapping[str, str], unit: str) -> ctypes.CDLL:
    """Compile `unit`, which may include the other files. Only what it marks visible is exported."""
    return _load(tuple(files.items()), unit, find_toolchain())


@functools.lru_cache(maxsize=_REMEMBERED)
def _load(files: tuple[tuple[str, str], ...], unit: str, toolchain: Toolchain) -> ctypes.CDLL:
    try:
        with _workplace() as name:
            folder = Path(name)
            for file, text in files:
                (folder / file).write_text(text, encoding="utf-8")
            command = [*toolchain.linker, *toolchain.unit_flags(unit), unit, "-o", "library.so"]
            done = processes.run(f"Compiling {unit}", command, folder=folder)
            if done.returncode:
                excerpt = done.stderr[:_QUOTED_CHARACTERS].strip()
                raise BuildError(f"Compiling {unit} failed:\n{excerpt}\n{settings_advice()}")
            with keeping_modes():
                return ctypes.CDLL(str(folder / "library.so"))
    except OSError as error:
        raise BuildError(f"Cannot build and load {unit}: {error}.{settings_advice()}") from error


def _workplace() -> tempfile.TemporaryDirectory[str]:
    """In the cache, where code is known to be allowed to run, unless that is read-only."""
    try:
        return tempfile.TemporaryDirectory(prefix="library-", dir=open_cache())
    except OSError:
        return tempfile.TemporaryDirectory(prefix="optihold-")
