"""Plain C as a loaded library, for a law or a controller: too short-lived to cache whole."""

import contextlib
import ctypes
import functools
import os
import re
import shutil
import tempfile
from collections.abc import Collection, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from optihold.codegen.compilation import processes
from optihold.codegen.compilation.arithmetic import keeping_modes
from optihold.codegen.compilation.cache import Item, open_cache
from optihold.codegen.compilation.toolchain import (
    Toolchain,
    digest,
    find_toolchain,
    settings_advice,
)
from optihold.errors import BuildError

# Of the compiler's output, in an error. More may show the cause, or bury it.
_QUOTED_CHARACTERS = 1000
# This many libraries are found again by their sources. More save compiles, and keep more text.
_REMEMBERED = 8
_LIBRARY = "library.so"


def load_library(files: Mapping[str, str], unit: str) -> ctypes.CDLL:
    """Compile `unit`, which may include the other files. Only what it marks visible is exported."""
    return _load(tuple(files.items()), unit, find_toolchain())


@functools.lru_cache(maxsize=_REMEMBERED)
def _load(files: tuple[tuple[str, str], ...], unit: str, toolchain: Toolchain) -> ctypes.CDLL:
    with _building(files, unit) as folder:
        _run([*toolchain.linker, *toolchain.unit_flags(unit), unit, "-o", _LIBRARY], unit, folder)
        return _opened(folder)


def link_library(files: Mapping[str, str], reusable: Collection[str]) -> ctypes.CDLL:
    """Compile and join all the .c files, with every function that is not static exported.

    The `reusable` ones include no other of the files, and the cache keeps their objects.
    """
    return _link(tuple(files.items()), frozenset(reusable), find_toolchain())


@functools.lru_cache(maxsize=_REMEMBERED)
def _link(
    files: tuple[tuple[str, str], ...], reusable: frozenset[str], toolchain: Toolchain
) -> ctypes.CDLL:
    def compiled(unit: str) -> str:
        flags = toolchain.unit_flags(unit, ["-fvisibility=default"])
        command, product = [*toolchain.compiler, *flags, "-c", unit, "-o", f"{unit}.o"], f"{unit}.o"
        if unit not in reusable:
            _run(command, unit, folder)
            return product
        item = Item(open_cache() / f"object-{digest(dict(files)[unit], toolchain.fingerprint)}")
        with contextlib.nullcontext() if item.product() else item.writing():
            if cached := item.product():
                shutil.copyfile(cached, folder / product)
                return product
            _run(command, unit, folder)
            with item.draft() as draft:
                shutil.copyfile(folder / product, draft / product)
                item.publish(draft, product, product)
        return product

    with _building(files, "a controller") as folder:
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            objects = [*pool.map(compiled, (name for name, _ in files if name.endswith(".c")))]
        _run([*toolchain.linker, *objects, "-lm", "-o", _LIBRARY], "a controller", folder)
        return _opened(folder)


def portable_library(files: Mapping[str, str], flags: Iterable[str] = ()) -> bytes:
    """The .c files as a library for other machines of this platform, whatever their processor."""
    toolchain, units = find_toolchain(), [name for name in files if name.endswith(".c")]
    command = [*toolchain.linker, *toolchain.unit_flags(units[0], flags), *units, "-lm"]
    command = [word for word in command if not re.match(r"-m(arch|cpu|tune)=native", word)]
    with _building(files.items(), "a controller") as folder:
        _run([*command, "-o", _LIBRARY], "a controller", folder)
        return (folder / _LIBRARY).read_bytes()


@contextlib.contextmanager
def _building(files: Iterable[tuple[str, str]], label: str) -> Iterator[Path]:
    try:
        with _workplace() as name:
            for file, text in files:
                Path(name, file).write_text(text, encoding="utf-8")
            yield Path(name)
    except OSError as error:
        raise BuildError(f"Cannot build and load {label}: {error}.{settings_advice()}") from error


def _run(command: list[str], label: str, folder: Path) -> None:
    done = processes.run(f"Compiling {label}", command, folder=folder)
    if done.returncode:
        excerpt = done.stderr[:_QUOTED_CHARACTERS].strip()
        raise BuildError(f"Compiling {label} failed:\n{excerpt}\n{settings_advice()}")


def _opened(folder: Path) -> ctypes.CDLL:
    with keeping_modes():
        return ctypes.CDLL(str(folder / _LIBRARY))


def _workplace() -> tempfile.TemporaryDirectory[str]:
    """In the cache, where code is known to be allowed to run, unless that is read-only."""
    try:
        return tempfile.TemporaryDirectory(prefix="library-", dir=open_cache())
    except OSError:
        return tempfile.TemporaryDirectory(prefix="optihold-")
