"""A controller's export, linked for a Cortex-M4F and stepped on QEMU's mps2-an386."""

import subprocess
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.c_library import BUILT, ROOT, source
from optihold.codegen.compilation.toolchain import digest

_EXAMPLE = ROOT / "examples" / "cortex_m4"
FLAGS = "-mcpu=cortex-m4 -mthumb -mfloat-abi=hard -std=c99 -ffp-contract=fast -fno-math-errno"
_LINKING = "-ffunction-sections -fdata-sections -Wl,--gc-sections -nostartfiles -T memory.ld"
_EMULATOR = (
    "qemu-system-arm -M mps2-an386 -nic none -display none -serial none -monitor none "
    "-semihosting-config enable=on,target=native -icount shift=0,sleep=off -kernel"
)


class Step(NamedTuple):
    """`stack` is the most bytes that have been in use since the program began."""

    status: int
    instructions: int
    stack: int


class Firmware:
    """The files of an export named "controller", with the example's start-up code."""

    def __init__(self, files: Mapping[str, str], optimise: str, precision: str = "float") -> None:
        files = {**files, **source("chip_loop.c")}
        files |= {name: (_EXAMPLE / name).read_text() for name in ("startup.c", "memory.ld")}
        flags = [*FLAGS.split(), *_LINKING.split(), optimise, f"-DREAL={precision}"]
        self.real = np.dtype(np.float32 if precision == "float" else np.float64)
        self.program = _linked(files, flags)
        sizes = subprocess.check_output(["arm-none-eabi-size", self.program], text=True)
        code, data, zeros = map(int, sizes.splitlines()[1].split()[:3])
        self.flash, self.static_ram = code + data, data + zeros

    @contextmanager
    def running(self, inputs: int) -> Iterator["Chip"]:
        command = [*_EMULATOR.split(), str(self.program)]
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        with subprocess.Popen(command, **pipes) as emulator:
            try:
                yield Chip(emulator, self.real, inputs)
            finally:
                emulator.kill()


class Chip:
    """A law for `simulate`, which the emulated processor evaluates."""

    def __init__(self, emulator: subprocess.Popen[bytes], real: np.dtype, inputs: int) -> None:
        self._emulator, self._real = emulator, real
        self._answer = np.dtype([("u", real, (inputs,)), ("took", np.uint32, (3,))])
        self.steps: list[Step] = []

    def __call__(self, y: np.ndarray) -> np.ndarray:
        self._emulator.stdin.write(np.asarray(y, self._real).tobytes())
        self._emulator.stdin.flush()
        data = self._emulator.stdout.read(self._answer.itemsize)
        if len(data) < self._answer.itemsize:
            raise RuntimeError(f"The emulated program stopped. {self._emulator.stderr.read()!r}")
        (answer,) = np.frombuffer(data, self._answer)
        self.steps.append(Step(*answer["took"].tolist()))
        return answer["u"].astype(float)


def _linked(files: Mapping[str, str], flags: list[str]) -> Path:
    compiler = "arm-none-eabi-gcc"
    version = subprocess.check_output([compiler, "--version"], text=True)
    folder = BUILT / digest(dict(files), flags, version)
    if not (program := folder / "firmware.elf").exists():
        folder.mkdir(parents=True, exist_ok=True)
        for name, text in files.items():
            (folder / name).write_text(text, encoding="utf-8")
        units = [name for name in files if name.endswith(".c")]
        subprocess.run([compiler, *flags, *units, "-lm", "-o", "draft"], cwd=folder, check=True)
        (folder / "draft").rename(program)
    return program
