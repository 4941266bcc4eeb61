"""From a law to the plant: what the law is told, how its input is limited, and when that acts.

As for the solvers, a start is a state followed by the earlier inputs, oldest first.
"""

import inspect
from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from optihold.base.arrays import Array, as_real, as_vector
from optihold.errors import InputError
from optihold.runtime.control.controller import LATEST_INPUT
from optihold.runtime.laws.law import Law
from optihold.runtime.problem.data import ProblemData

AnyLaw = Callable[..., ArrayLike]


class Actuator:
    """Asks a law for inputs, and clips them to the rate bounds and then to the input bounds.

    Attributes:
        of_state: the law as a function of the state, for a problem with no memory.
        is_stateless: whether the law is known to answer alike whenever it is asked.
    """

    def __init__(self, problem: ProblemData, law: AnyLaw) -> None:
        self.is_stateless = isinstance(law, Law)
        self._problem, self._rates = problem, np.array(problem.rate_bounds)
        self._is_in_turn, self._latest_input = False, LATEST_INPUT.get()
        self.use(law, None)

    @property
    def is_in_turn(self) -> bool:
        """Whether it may be asked only once a period, as a function that steps a controller may."""
        return self._is_in_turn or LATEST_INPUT.get() is not self._latest_input

    def use(self, law: AnyLaw, values: Mapping[str, float] | None) -> None:
        """From now on ask this law, and tell it these parameters."""
        problem = self._problem
        if isinstance(law, Law):
            law = _fitted_to(problem, law, values or {})
        elif values is not None:
            law = _with_parameters(law, values)
        told = _with_previous(law, needed=bool(problem.memory))
        self._law = told or (lambda x, _: law(x))
        self.of_state: AnyLaw = (lambda x: told(x, np.empty((0, problem.m)))) if told else law

    def input(self, x: Array, previous: Array, period: int) -> Array:
        """The input computed at the state x. The law gets copies, which it may keep or change."""
        problem = self._problem
        u = np.asarray(as_input(self._law(x.copy(), previous.copy()), problem.m, period), float)
        if problem.memory:
            lowest, highest = self._rates + previous[-1]
            u = np.minimum(np.maximum(u, lowest), highest)
        return np.asarray(np.minimum(np.maximum(u, problem.lower), problem.upper))

    def inputs(self, starts: Array, period: int) -> Array:
        """The same for rows of starts."""
        problem = self._problem
        earlier = starts[:, problem.n :].reshape(len(starts), problem.memory, problem.m)
        pairs = zip(starts[:, : problem.n], earlier, strict=True)
        return np.array([self.input(x, previous, period) for x, previous in pairs])


class DelayLine:
    """A law for a problem with memory. Each call computes an input, and returns the one arriving.

    Attributes:
        before: the input that still acts during the lag of the latest period.
    """

    def __init__(self, problem: ProblemData, actuator: Actuator, start: Array) -> None:
        self._problem, self._actuator, self._period = problem, actuator, 0
        self._inputs = list(start[problem.n :].reshape(problem.memory, problem.m))
        self._previous = np.array(self._inputs)
        self.before = np.empty(problem.m)

    def __call__(self, x: Array) -> Array:
        u = self._actuator.input(x, self._previous, self._period)
        if not np.isfinite(u).all():  # The run ends now, not when it would arrive.
            return u
        self._inputs.append(u)
        self._previous[:-1], self._previous[-1] = self._previous[1:], u
        self._period += 1
        arriving = len(self._inputs) - 1 - self._problem.whole_delay
        self.before[:] = self._inputs[max(arriving - 1, 0)]
        return self._inputs[arriving]

    def take(self, count: int) -> Array:
        """The inputs computed in the next `count` periods not yet taken, after the earlier ones."""
        taken = np.array(self._inputs[: self._problem.memory + count])
        del self._inputs[:count]
        return taken


def histories(inputs: Array, memory: int) -> Array:
    """Each run of `memory` consecutive inputs, as a row."""
    count = len(inputs) - memory + 1
    return inputs[np.add.outer(np.arange(count), np.arange(memory))].reshape(
        count, memory * inputs.shape[1]
    )


def acting(problem: ProblemData, starts: Array, computed: Array) -> tuple[Array, Array]:
    """For each period, the input that acts during its lag, and the one that arrives then."""
    if not problem.memory:
        return computed, computed
    inputs = np.hstack([starts[:, problem.n :], computed]).reshape(
        -1, problem.memory + 1, problem.m
    )
    arriving = problem.memory - problem.whole_delay
    return inputs[:, max(arriving - 1, 0)], inputs[:, arriving]


def allowed_inputs(problem: ProblemData, last: Array) -> tuple[Array, Array]:
    """The range that rate and input bounds leave, after each row of `last` inputs."""
    if not problem.memory:
        return problem.lower, problem.upper
    lowest, highest = problem.rate_bounds
    return np.maximum(problem.lower, last + lowest), np.minimum(problem.upper, last + highest)


def as_input(wanted: ArrayLike, m: int, period: int) -> ArrayLike:
    """What a law returned, as m numbers. They may be NaN or infinite: the run then diverges."""
    if m == 1 and isinstance(wanted, float):
        return wanted
    try:
        given = np.asarray(wanted)
        if given.size == m and given.dtype.kind in "fiub":
            return given.reshape(m)
    except ValueError:
        pass
    return as_vector(wanted, m, f"The law's input in period {period}")


def noise_levels(noise: ArrayLike, names: tuple[str, ...]) -> Array:
    """A standard deviation for each of the measurements."""
    given, count = as_real(noise, "noise"), len(names)
    try:
        levels = (
            np.full(count, given.item()) if given.size == 1 else as_vector(given, count, "noise")
        )
    except InputError as error:
        raise InputError(f"{error} Its entries are for {', '.join(names)}.") from None
    if (levels < 0).any():
        raise InputError(f"noise is a standard deviation and cannot be negative; got {noise!r}.")
    return levels


def _fitted_to(problem: ProblemData, law: Law, told: Mapping[str, float]) -> AnyLaw:
    """A designed law, told these values, and the problem's of any other scheduled ones."""
    if law.memory > problem.memory:
        raise InputError(
            f"The law needs the last {law.memory} inputs, and this problem's rates and delay keep "
            f"{problem.memory}. Simulate the law's own problem, or pass a function that keeps "
            "those inputs itself and calls law(x, previous)."
        )
    if law.schedule is None and not told:
        return law
    known, names = problem.kernels.parameters, law.schedule.names if law.schedule else ()
    values = {name: known[name] for name in names if name in known} | dict(told)
    return lambda x, previous=None: law(x, previous if law.memory else None, values)


def _with_parameters(law: AnyLaw, values: Mapping[str, float]) -> AnyLaw:
    try:
        inspect.signature(law).bind_partial(None, parameters=values)
    except (TypeError, ValueError):
        raise InputError(
            "parameters= is what the law is told, and this function has no argument named "
            "parameters. Give it one, or pass plant= to change the plant alone."
        ) from None
    return partial(law, parameters=dict(values))


def _with_previous(law: AnyLaw, *, needed: bool) -> AnyLaw | None:
    """The law as law(x, previous), if it must be told those or they are `needed` and it can be."""
    try:
        later = list(inspect.signature(law).parameters.values())
    except (TypeError, ValueError):  # Some built-in callables have no signature.
        return None
    later = [it for k, it in enumerate(later) if k or it.kind is it.VAR_POSITIONAL]
    for it in later:
        if it.name == "previous" and it.kind in (it.POSITIONAL_OR_KEYWORD, it.KEYWORD_ONLY):
            is_told = needed or it.default is it.empty
            return (lambda x, previous: law(x, previous=previous)) if is_told else None
    for it in later[:1]:
        if it.kind is it.VAR_POSITIONAL:
            return law if needed else None
        # Any other default binds a value, as in lambda x, K=K.
        is_told = it.default is it.empty or (
            needed and it.default is None and it.name != "parameters"
        )
        if it.kind in (it.POSITIONAL_ONLY, it.POSITIONAL_OR_KEYWORD) and is_told:
            return law
    return None
