"""Compiling C for the benchmarks, with the compiler and the target that Optihold uses."""

import ctypes
import shutil
import subprocess
from collections.abc import Mapping, Sequence
from pathlib import Path

from optihold.codegen.compilation.toolchain import digest, find_toolchain

ROOT = Path(__file__).parent.parent
BUILT = ROOT / "build" / "benchmarks"


def source(name: str) -> dict[str, str]:
    """A hand-written file of csrc, by name."""
    return {name: (Path(__file__).parent / "csrc" / name).read_text(encoding="utf-8")}


def compile_library(
    files: Mapping[str, str], flags: Sequence[str] = (), *, reuse: bool = True
) -> Path:
    """A shared library of the .c files, kept under build/. `flags` override Optihold's own."""
    toolchain = find_toolchain()
    folder = BUILT / digest(dict(files), list(flags), toolchain.fingerprint)
    library = folder / "library.so"
    if reuse and library.exists():
        return library
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    for name, text in files.items():
        (folder / name).write_text(text, encoding="utf-8")
    units = [name for name in files if name.endswith(".c")]
    options = [*toolchain.flags, *toolchain.user_flags, "-fvisibility=default"]
    # Without this, exported functions could not be inlined or called directly.
    options.append("-fno-semantic-interposition")
    command = [*toolchain.linker, *options, *units, *flags, "-lm", "-o", "draft.so"]
    subprocess.run(command, cwd=folder, check=True)
    return (folder / "draft.so").rename(library)


def load_library(files: Mapping[str, str], flags: Sequence[str] = ()) -> ctypes.CDLL:
    return ctypes.CDLL(str(compile_library(files, flags)))
