"""The C compiler and flags that the environment asks for, and a fingerprint of what they emit."""

import contextlib
import functools
import hashlib
import json
import os
import platform
import re
import shlex
import shutil
import subprocess
import sys
import sysconfig
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from Cython import Shadow

from optihold.codegen.compilation import processes
from optihold.errors import BuildError

_FLAGS = ("-O2", "-fPIC", "-pipe", "-ffp-contract=fast", "-fno-math-errno", "-fvisibility=hidden")

# A wrapper only passes pointers on, so what counts is how soon it compiles.
_WRAPPER_FLAGS = (
    "-O0",
    "-fwrapv",
    "-fno-strict-aliasing",
    "-Werror=implicit-function-declaration",  # Or it would fail only as the module loads.
    "-DNDEBUG",
    "-DCYTHON_CLINE_IN_TRACEBACK=0",
    "-DCYTHON_COMPRESS_STRINGS=0",
)

# These break NaN checks or the order of sums, or switch the whole process to another rounding.
_UNSAFE_FLAG = re.compile(
    r"-Ofast|-ffast-math|-funsafe-math-optimizations|-ffinite-math-only|-fassociative-math"
    r"|-freciprocal-math|-fapprox-func|-fno-honor-(nans|infinities)|-ffp-model=(fast|aggressive)"
    r"|-fsingle-precision-constant|-mdaz-ftz|-mpc(32|64|80)"
)
_UNSAFE_MACRO = re.compile(r"__(FAST_MATH|FINITE_MATH_ONLY|ASSOCIATIVE_MATH|RECIPROCAL_MATH)__ 1")

_SEARCH_PATHS = ("CPATH", "C_INCLUDE_PATH", "LIBRARY_PATH", "COMPILER_PATH", "SDKROOT")
_MOST_RESPONSE_FILES = 64  # They can name one another in a ring.

_GET_A_COMPILER = (
    "Install GCC or Clang (Debian, Ubuntu: apt install gcc; Fedora: dnf install gcc; "
    "macOS: xcode-select --install), or name one in the environment variable CC."
)


@dataclass(frozen=True)
class Toolchain:
    """A compiler command with our flags and the user's. Equal fingerprints mean equal output."""

    compiler: tuple[str, ...]
    flags: tuple[str, ...]
    user_flags: tuple[str, ...]
    fingerprint: str

    def unit_flags(self, unit: str, extra: Iterable[str] = ()) -> list[str]:
        """All the flags for one .c or .pyx file. Later ones win."""
        wrapper = _WRAPPER_FLAGS if unit.endswith(".pyx") else ()
        flags = [*self.flags, *wrapper, *self.user_flags, *extra]
        _refuse_unsafe(flags)
        return flags

    @property
    def linker(self) -> list[str]:
        """The command that joins objects into a module."""
        bundle = ["-bundle", "-undefined", "dynamic_lookup"]
        return [
            *self.compiler,
            *(bundle if sys.platform == "darwin" else ["-shared"]),
            *self.user_flags,
        ]


def digest(*parts: object) -> str:
    """128 bits that stand for these JSON-able values."""
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:32]


def find_toolchain() -> Toolchain:
    """Read CC, OPTIHOLD_CFLAGS and OPTIHOLD_PORTABLE as they are now."""
    compiler, user_flags = _find_compiler(), _words("OPTIHOLD_CFLAGS")
    _refuse_unsafe([*compiler, *user_flags])
    portable = os.environ.get("OPTIHOLD_PORTABLE", "").lower() not in ("", "0", "false", "no")
    programs = [Path(found) for word in compiler if (found := shutil.which(word))]
    installation = digest(
        [(str(path.resolve()), path.stat().st_size, path.stat().st_mtime_ns) for path in programs],
        [os.environ.get(name) for name in _SEARCH_PATHS],
        _response_files([*compiler, *user_flags]),
    )
    return _examine(compiler, user_flags, portable, installation)


def require_python_headers() -> None:
    """Say how to get Python.h before the compiler stumbles over it."""
    folder = Path(sysconfig.get_path("include"))
    if not (folder / "Python.h").is_file():
        version = sysconfig.get_python_version()
        raise BuildError(
            f"Python's C headers are missing: there is no Python.h in {folder}. Install them "
            f"(Debian, Ubuntu: apt install python{version}-dev; Fedora: dnf install python3-devel)."
        )


def settings_advice() -> str:
    """A sentence on the compiler settings that are in force, if there are any."""
    named = [name for name in ("CC", "OPTIHOLD_CFLAGS") if os.environ.get(name, "").strip()]
    listed = " and ".join(f"{name}={shlex.quote(os.environ[name])}" for name in named)
    return f" The build used {listed}." if named else ""


def _response_files(words: Iterable[str]) -> list[str]:
    """The text of each @file, so that editing one gives a new build."""
    pending, texts = list(words), list[str]()
    while pending and len(texts) < _MOST_RESPONSE_FILES:
        if (word := pending.pop()).startswith("@") and Path(word[1:]).is_file():
            with contextlib.suppress(OSError, ValueError):  # The compiler will say what is wrong.
                texts.append(Path(word[1:]).read_text(errors="replace"))
                pending += shlex.split(texts[-1])
    return texts


def _words(variable: str) -> tuple[str, ...]:
    try:
        words = shlex.split(os.environ.get(variable, ""))
    except ValueError as error:
        raise BuildError(f"Cannot read {variable}: {error}. Quote it as for a shell.") from None
    # Builds run in another folder.
    return tuple(f"@{Path(w[1:]).absolute()}" if w.startswith("@") else w for w in words)


def _find_compiler() -> tuple[str, ...]:
    """The command with its program as an absolute path, since builds run in another folder."""
    if named := os.environ.get("CC", "").strip():
        program, *rest = (named,) if shutil.which(named) else _words("CC")
        if found := shutil.which(program):
            return (str(Path(found).absolute()), *rest)
        raise BuildError(f"The C compiler {program!r}, named in CC, is missing. {_GET_A_COMPILER}")
    for program in ("cc", "gcc", "clang"):
        if found := shutil.which(program):
            return (str(Path(found).absolute()),)
    raise BuildError(f"No C compiler was found on PATH. {_GET_A_COMPILER}")


def _refuse_unsafe(words: Iterable[str]) -> None:
    for word in words:
        if _UNSAFE_FLAG.fullmatch(word):
            raise BuildError(
                f"The compiler flag {word} is refused: it changes floating-point results and can "
                "hide NaN. Remove it from CC and OPTIHOLD_CFLAGS."
            )


@functools.cache
def _examine(
    compiler: tuple[str, ...], user_flags: tuple[str, ...], portable: bool, installation: str
) -> Toolchain:
    """Choose the flag for this CPU, and ask the compiler what the flags come to.

    Its predefined macros name its version and every instruction set that it will use, even
    behind a wrapper such as ccache.
    """
    for target in _targets(portable):
        flags = (*_FLAGS, *target)
        probe = _predefine_macros([*compiler, *flags, *user_flags])
        if probe.returncode == 0:
            break
    else:
        raise BuildError(
            f"The C compiler does not work: `{shlex.join(probe.args)}` ended with status "
            f"{probe.returncode}. Check CC and OPTIHOLD_CFLAGS.\n{probe.stderr.strip()}"
        )
    if unsafe := _UNSAFE_MACRO.search(probe.stdout):
        raise BuildError(
            f"The C compiler is set to fast-math (it defines {unsafe[0]}), which changes "
            "floating-point results and can hide NaN. Remove the flag from the script or "
            "response file that CC or OPTIHOLD_CFLAGS names."
        )
    fingerprint = digest(
        [compiler, flags, _WRAPPER_FLAGS, user_flags, installation],
        [sorted(probe.stdout.splitlines()), platform.machine(), platform.libc_ver()],
        [sys.version, sysconfig.get_config_var("EXT_SUFFIX"), Shadow.__version__],
    )
    return Toolchain(compiler, flags, user_flags, fingerprint)


def _targets(portable: bool) -> list[tuple[str, ...]]:
    """Flags that select the instruction set, best first."""
    if portable:
        return [("-DOH_PORTABLE",)]
    x86 = platform.machine().lower() in ("x86_64", "amd64", "i686")
    return [("-march=native",), ()] if x86 else [("-mcpu=native",), ("-march=native",), ()]


def _predefine_macros(command: list[str]) -> subprocess.CompletedProcess[str]:
    try:
        return processes.run("The C compiler", [*command, "-dM", "-E", "-x", "c", os.devnull])
    except OSError as error:
        raise BuildError(
            f"Cannot run the C compiler {command[0]}: {error.strerror}. {_GET_A_COMPILER}"
        ) from error
