"""The kernels' share of the core's peak rate of floating-point operations."""

import pickle
import platform
import re
import shutil
import subprocess
import sys
import tempfile
from collections import Counter
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from benchmarks.c_library import load_library, source
from benchmarks.kernel_work import POINTS, OurLoop, Work
from benchmarks.report import Verdict, print_table
from benchmarks.timing import fastest

_ROUNDS = 10**6
_ARITHMETIC = re.compile(
    r"^ *(?P<address>[0-9a-f]+):\s+v?(?:(?P<fused>fn?m(?:add|sub)\d+)|h?add|sub|mul|div|sqrt)"
    r"(?P<kind>[ps])d (?P<operands>.*)$",
    re.MULTILINE,
)
# Callgrind would take a minute to import NumPy, so the arrays travel as bytes.
_REPLAY = (
    "import ctypes, pickle, sys; "
    "sys.exit(not ctypes.CDLL(sys.argv[1]).evaluate_points(*pickle.load(sys.stdin.buffer)))"
)
_METHOD = (
    "The kernel batch, called from C on one thread. Operations are those that the machine code "
    "executes: Callgrind counts each instruction, and each add, subtract, multiply, divide or "
    "square root counts once a lane, a fused multiply-add twice. The polynomials of inlined "
    "transcendentals are included. The peak is a loop of nothing but independent fused "
    "multiply-adds on the widest vectors, timed in the same rounds."
)


def run(names: Sequence[str]) -> list[Verdict]:
    if platform.machine() != "x86_64" or not all(map(shutil.which, ("valgrind", "objdump"))):
        print("Operations were not counted: that needs x86-64, valgrind and objdump.\n")
        return []
    peak = partial(load_library(source("peak.c")).multiply_add, _ROUNDS)
    rows = []
    for name in names:
        loop = OurLoop(Work(name))
        executed, cost = _executions(loop), _operations_by_address(loop.path)
        operations = sum(count * cost.get(address, 0) for address, count in executed.items())
        arithmetic = sum(executed[address] for address in cost)
        least = fastest({"kernel": partial(loop, POINTS), "peak": peak})
        rate, peak_rate = operations / least["kernel"], peak() * _ROUNDS / least["peak"]
        rows.append(
            {
                "Plant": name,
                "Operations a point": operations / POINTS,
                "Instructions that are arithmetic": f"{arithmetic / executed.total():.0%}",
                "GFLOP/s": rate / 1e9,
                "Peak, GFLOP/s": peak_rate / 1e9,
                "Share of peak": f"{rate / peak_rate:.0%}",
            }
        )
    print_table("Share of the core's peak", _METHOD, rows)
    return []


def _executions(loop: OurLoop) -> Counter[int]:
    """How often one batch executes each address of the library."""
    arguments = [a if isinstance(a, int) else a.tobytes() for a in loop.arguments(POINTS)]
    with tempfile.NamedTemporaryFile("r") as profile:
        options = ["--dump-instr=yes", "--compress-pos=no", "--compress-strings=no"]
        callgrind = ["valgrind", "-q", "--tool=callgrind", f"--callgrind-out-file={profile.name}"]
        replay = [sys.executable, "-S", "-c", _REPLAY, str(loop.path)]
        subprocess.run([*callgrind, *options, *replay], input=pickle.dumps(arguments), check=True)
        lines = iter(Path(profile.name).read_text(encoding="utf-8").splitlines())
    counts: Counter[int] = Counter()
    inside = False
    for line in lines:
        if line.startswith("ob="):
            inside = line.endswith(loop.path.name)
        elif line.startswith("calls="):
            next(lines)  # The cost of the callee, which has lines of its own.
        elif inside and line.startswith("0x"):
            address, _, count = line.split()
            counts[int(address, 16)] += int(count)
    return counts


def _operations_by_address(library: Path) -> dict[int, int]:
    listing = subprocess.check_output(["objdump", "-d", "--no-show-raw-insn", library], text=True)
    found = {}
    for match in _ARITHMETIC.finditer(listing):
        lanes = 1 if match["kind"] == "s" else 4 if "ymm" in match["operands"] else 2
        found[int(match["address"], 16)] = lanes * (2 if match["fused"] else 1)
    return found
