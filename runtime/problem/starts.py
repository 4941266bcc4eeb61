"""A start: the plant's state, followed by the earlier inputs that rates and a delay need."""

import numpy as np
from numpy.typing import ArrayLike

from optihold.base.arrays import Array, as_real
from optihold.errors import InputError
from optihold.runtime.problem.data import ProblemData


def as_previous(problem: ProblemData, previous: ArrayLike | None, rows: int | None = None) -> Array:
    """The earlier inputs, oldest first: (memory, m), or (rows, memory, m) for a batch.

    Of a longer history the latest are used, and one input alone stands for all of them.
    """
    memory, m = problem.memory, problem.m
    given = problem.u_eq if previous is None else as_real(previous, "previous")
    if given.ndim < 2 and (m == 1 or given.size in (0, m)):
        given = given.reshape(-1, m)
    is_batch = rows is not None and given.ndim == 3 and len(given) == rows
    if not (is_batch or given.ndim == 2) or given.shape[-1] != m or 1 != given.shape[-2] < memory:
        each = f", or ({rows}, {memory}, {m}) with some for each start" if rows is not None else ""
        raise InputError(
            f"previous has shape {given.shape}. This problem needs the last {memory} "
            f"inputs, oldest first: pass shape ({memory}, {m}){each}."
        )
    latest = given[..., max(given.shape[-2] - memory, 0) :, :]
    return np.broadcast_to(latest, (memory, m) if rows is None else (rows, memory, m))


def with_previous(problem: ProblemData, x: Array, previous: ArrayLike | None) -> Array:
    """The start, or rows of starts, for states `x`."""
    if previous is None and not problem.memory:
        return x
    if previous is None and x.ndim == 1:
        return np.concatenate([x, *[problem.u_eq] * problem.memory])
    earlier = as_previous(problem, previous, len(x) if x.ndim == 2 else None)
    return np.concatenate([x, earlier.reshape(*x.shape[:-1], problem.memory * problem.m)], axis=-1)
