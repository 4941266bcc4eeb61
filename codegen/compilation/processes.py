"""Running the build's tools, each for a limited time."""

import contextlib
import math
import os
import signal
import subprocess
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import IO

from optihold.errors import BuildError

# Long enough for the largest plant on a busy machine, and still an end to a compiler that hangs.
_DEFAULT_SECONDS = 1800.0
_LONGEST_SECONDS = 1e6  # What the system's own timers can hold.


def time_limit() -> float:
    """OPTIHOLD_BUILD_TIMEOUT, in seconds."""
    text = os.environ.get("OPTIHOLD_BUILD_TIMEOUT", "").strip()
    try:
        seconds = float(text) if text else _DEFAULT_SECONDS
    except ValueError:
        seconds = math.nan
    if not seconds > 0:
        raise BuildError(f"OPTIHOLD_BUILD_TIMEOUT is {text!r}. Set it to some seconds above zero.")
    return min(seconds, _LONGEST_SECONDS)


def out_of_time(what: str) -> BuildError:
    return BuildError(
        f"{what} did not end within the limit of {time_limit():g} s. "
        "OPTIHOLD_BUILD_TIMEOUT sets that limit, in seconds."
    )


def run(
    what: str,
    command: Sequence[str],
    *,
    folder: Path | None = None,
    variables: Mapping[str, str] | None = None,
    log: IO[bytes] | None = None,
) -> subprocess.CompletedProcess[str]:
    """Run a command; on a timeout or an interrupt, end it and all that it started.

    With a `log`, its standard input stays open for as long as this process lives to wait for it.
    """
    seconds = time_limit()
    reading, writing = os.pipe()
    with (
        os.fdopen(reading, "rb") as lifeline,
        os.fdopen(writing, "wb"),
        subprocess.Popen(
            command,
            cwd=folder,
            env={**os.environ, **(variables or {})},
            stdin=lifeline if log else subprocess.DEVNULL,
            stdout=log or subprocess.PIPE,
            stderr=log or subprocess.PIPE,
            text=True,
            errors="replace",
            process_group=0,
        ) as process,
    ):
        try:
            output, errors = process.communicate(timeout=seconds)
        except BaseException as error:
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.killpg(process.pid, signal.SIGKILL)
            if isinstance(error, subprocess.TimeoutExpired):
                raise out_of_time(what) from None
            raise
    return subprocess.CompletedProcess(command, process.returncode, output, errors)
