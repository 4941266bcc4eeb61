"""What a caller tells a law, checked: states, earlier inputs and parameters."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from optihold.base.angles import deviation
from optihold.base.arrays import Array, as_real
from optihold.errors import InputError
from optihold.runtime.laws.data import LawData

Parameters = Mapping[Any, ArrayLike] | ArrayLike | None


def deviations(law: LawData, starts: Array, scaled: Array | None = None) -> Array:
    """What the corrections take: z for starts, and then the scaled parameters of a schedule.

    A start is a state followed by the earlier inputs. `scaled` has a row for each start.
    """
    n = law.n
    x_eq, u_eq = law.equilibrium_at(scaled)
    x = starts[..., :n]
    z = deviation(x, x_eq, law.periods)
    if law.state_lower is not None and law.state_upper is not None and law.periods.any():
        # As the solvers do: if a bound rules out the nearest turn, take the next one inside.
        wrapped = x_eq + z
        turn = law.periods * ((wrapped < law.state_lower) * 1.0 - (wrapped > law.state_upper))
        z += turn * ((law.state_lower <= wrapped + turn) & (wrapped + turn <= law.state_upper))
    earlier = starts[..., n:] - np.tile(u_eq, law.memory)
    return np.concatenate([z, earlier] if scaled is None else [z, earlier, scaled], axis=-1)


def read_previous(law: LawData, previous: ArrayLike, rows: int | None) -> Array:
    """The earlier inputs as flat rows: one, or one for each of a batch of `rows` states.

    Of a longer history the latest are used, and one input alone stands for all of them.
    """
    if law.schedule and not law.memory and (isinstance(previous, Mapping) or np.size(previous)):
        raise InputError(
            "The second argument is previous, and this law needs no earlier inputs. Pass scheduled "
            "values by keyword, as parameters=."
        )
    memory, m, given = law.memory, law.m, as_real(previous, "previous")
    shape, size = given.shape, memory * m
    if rows is not None and (shape == (rows, size) or (size == 1 and shape == (rows,))):
        return given.reshape(rows, size)
    if given.ndim < 2 and (m == 1 or given.size in (0, m, size)):
        given = given.reshape(-1, m)
    fits = given.ndim == 2 or (given.ndim == 3 and len(given) == rows)
    # As many inputs as states might be one long history for all, or one input for each.
    is_ambiguous = given.ndim == 2 and len(given) == rows and rows > memory > 1
    if not fits or is_ambiguous or given.shape[-1] != m or 1 != given.shape[-2] < memory:
        each = "" if rows is None else f", or ({rows}, {memory}, {m}) with some for each state"
        raise InputError(
            f"previous has shape {shape}. This law needs the last {memory} inputs, oldest "
            f"first: pass shape ({memory}, {m}){each}."
        )
    latest = given[..., max(given.shape[-2] - memory, 0) :, :]
    count = len(given) if given.ndim == 3 else 1
    return np.broadcast_to(latest, (count, memory, m)).reshape(count, memory * m)


def read_parameters(law: LawData, parameters: Parameters, rows: int | None) -> Array:
    """The scheduled values, with one row for each state. Their ranges are not checked."""
    names = law.schedule.names if law.schedule else ()
    values = np.empty((1 if rows is None else rows, len(names)))
    values[:] = law.schedule.defaults if law.schedule else 0
    if isinstance(parameters, Mapping):
        for key, given in parameters.items():
            name = str(getattr(key, "name", key))
            value = as_real(given, f"The parameter {name}")
            if value.shape not in ((), (1,), (rows,)):
                each = "" if rows is None else f", or {rows} with one for each state"
                raise InputError(
                    f"The parameter {name} has shape {value.shape}. Pass one number{each}."
                )
            if name in names:
                values[:, names.index(name)] = value
            else:
                _check_fixed(law, name, value)
    elif parameters is not None:
        given = as_real(parameters, "parameters")
        if (given.shape or (1,)) not in ((len(names),), (rows, len(names))):
            raise InputError(
                f"parameters has shape {given.shape}. {_scheduled(law)} Pass a mapping from "
                "names to values."
            )
        values[:] = given
    return values


def scaled_parameters(law: LawData, parameters: Parameters, rows: int | None) -> Array | None:
    """The same in [-1, 1], or None for a law with no schedule."""
    if law.schedule is None and parameters is None:
        return None
    values = read_parameters(law, parameters, rows)
    if law.schedule is None:
        return None
    if not (inside := law.schedule.covers(values)).all():
        row, column = np.argwhere(~inside)[0]
        name = law.schedule.names[column]
        low, high = law.schedule.ranges[name]
        raise InputError(
            f"The parameter {name} is {values[row, column]:.12g}, outside the range "
            f"[{low:.12g}, {high:.12g}] that the law was designed for. Pass a value in it, or "
            "design with a wider schedule."
        )
    return law.schedule.scaled(values)


def _check_fixed(law: LawData, name: str, value: Array) -> None:
    """A parameter that is not scheduled may be passed only at the value of the design."""
    fixed = law.description.get("plant", {}).get("parameters") or {}
    if name not in fixed:
        raise InputError(f"The law's plant has no parameter {name!r}. {_scheduled(law)}")
    if (value != fixed[name]).any():
        raise InputError(
            f"The law was designed for {name} = {fixed[name]:.12g} alone. {_scheduled(law)} "
            f"To vary {name}, design with schedule={{{name!r}: (low, high)}}."
        )


def _scheduled(law: LawData) -> str:
    if law.schedule is None:
        return "It has no schedule."
    return f"It is scheduled on {', '.join(law.schedule.names)}."
