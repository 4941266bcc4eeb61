"""The options of a problem that a discrete plant rules out."""

import math

from optihold.errors import InputError
from optihold.posing.state_space import is_state_space, sampling_period
from optihold.runtime.problem.data import split_delay


def check_discrete(h: float, steps: int | None, intersample: bool, delay: float) -> None:
    if steps not in (None, 1):
        raise InputError(f"A discrete plant takes one step a period. Leave out steps={steps}.")
    if intersample:
        raise InputError(
            "A discrete plant has no states between its samples, so it has no intersample cost. "
            "Leave out intersample, or write the plant in continuous time."
        )
    whole, lag = split_delay(delay, h)
    if lag:
        raise InputError(
            f"A discrete plant can be delayed only by whole periods, and delay={delay:g} is "
            f"{delay / h:.6g} of them. Use {whole * h:.12g} or {(whole + 1) * h:.12g}."
        )


def own_period(system: object) -> float | None:
    """That of a discrete StateSpace, if it has one."""
    return sampling_period(system) if is_state_space(system) else None


def check_period(dt: float | None, h: float) -> None:
    if dt is not None and not math.isclose(dt, h):
        raise InputError(f"The discrete system has dt = {dt:g}, and h is {h:g}. Pass h={dt!r}.")
