"""From a law to the plant: what the law is told, how its input is limited, and when that acts.

As for the solvers, a start is a state followed by the earlier inputs, oldest first.
"""

import inspect
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from optihold.base.arrays import Array, as_vector
from optihold.errors import InputError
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
        law = _fitted_to(problem, law) if isinstance(law, Law) else law
        self._problem, told = problem, _with_previous(law, needed=bool(problem.memory))
        self._law = told or (lambda x, _: law(x))
        self.of_state: AnyLaw = (lambda x: told(x, np.empty((0, problem.m)))) if told else law
        self._rates = np.array(problem.rate_bounds)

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


def _fitted_to(problem: ProblemData, law: Law) -> AnyLaw:
    """A designed law, told the problem's values of the parameters that it is scheduled on."""
    if law.memory > problem.memory:
        raise InputError(
            f"The law needs the last {law.memory} inputs, and this problem's rates and delay keep "
            f"{problem.memory}. Simulate the law's own problem, or pass a function that keeps "
            "those inputs itself and calls law(x, previous)."
        )
    if law.schedule is None:
        return law
    known = problem.kernels.parameters
    values = {name: known[name] for name in law.schedule.names if name in known}
    return lambda x, previous=None: law(x, previous, values)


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
        is_told = it.default is it.empty or (needed and it.default is None)
        if it.kind in (it.POSITIONAL_ONLY, it.POSITIONAL_OR_KEYWORD) and is_told:
            return law
    return None
