"""One way of timing for both sides, and of checking that they did the same work."""

import gc
import math
import time
from collections.abc import Callable, Mapping
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

Key = TypeVar("Key")


class Disagreement(Exception):
    """Two sides gave different answers, so comparing their times would mean nothing."""


def seconds(task: Callable[[], object]) -> float:
    began = time.perf_counter()
    task()
    return time.perf_counter() - began


def fastest(tasks: Mapping[Key, Callable[[], object]], budget: float = 1.0) -> dict[Key, float]:
    """Each task's least wall time over at least five rounds, and for at least `budget` seconds.

    A round runs every task in turn, so a slow spell of the machine falls on all of them.
    """
    least = dict.fromkeys(tasks, math.inf)
    rounds, deadline = 0, time.perf_counter() + budget
    gc.disable()
    try:
        while rounds < 5 or time.perf_counter() < deadline:
            for key, task in tasks.items():
                least[key] = min(least[key], seconds(task))
            rounds += 1
    finally:
        gc.enable()
    return least


def difference(found: ArrayLike, expected: ArrayLike) -> float:
    """The largest difference, relative to the largest expected entry."""
    return float(np.abs(np.subtract(found, expected)).max() / np.abs(expected).max())


def require_agreement(what: str, found: ArrayLike, expected: ArrayLike, allowed: float) -> float:
    gap = difference(found, expected)
    if not gap <= allowed:
        raise Disagreement(f"{what}: the answers differ by {gap:.1e}; {allowed:.0e} is allowed.")
    return gap
