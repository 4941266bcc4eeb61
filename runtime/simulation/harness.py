"""Between a true plant and a law or controller: what that is given, and what it reports."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from optihold.base import angles
from optihold.base.arrays import Array
from optihold.runtime.control.controller import Controller
from optihold.runtime.control.status import Status
from optihold.runtime.laws.law import Law
from optihold.runtime.problem.sampled import SampledProblem
from optihold.runtime.simulation.actuator import Actuator, AnyLaw, noise_levels
from optihold.runtime.simulation.scenario import Phase

# Of the differences that show how far a state moves each output, as a share of its scale.
_NUDGE = 1e-4


class Harness(Actuator):
    """Takes the true state, once a period and in order, and adds the noise itself.

    Attributes:
        state_noise: a noise in the states that is about as large as that of the measurements.
        is_given_outputs: whether those are the outputs, and not the state.
    """

    def __init__(
        self,
        model: SampledProblem,
        law: AnyLaw | Controller,
        first: Phase,
        output_names: tuple[str, ...],
        previous: Array,
        noise: Any,
        random: np.random.Generator,
    ) -> None:
        self._controller = law if isinstance(law, Controller) else None
        self._subject = self._step if isinstance(law, Controller) else law
        super().__init__(model, self._subject)
        self._is_in_turn, self.is_stateless = True, False
        self.is_given_outputs = bool(output_names) and not isinstance(law, Law)
        if self._controller:
            self.is_given_outputs = self._controller.recipe.has_estimator
        self._names, self._random = output_names, random
        measured = output_names if self.is_given_outputs else model.state_names
        self._noise = noise_levels(noise, measured)
        # The inputs computed so far, after those that stand for the time before the run.
        oldest = previous[0] if model.memory else model.u_eq
        self._inputs = [oldest, *previous]
        self._outputs: list[Array] = []
        self._estimates: list[Array] = []
        self._statuses: list[int] = []
        self._centres: list[Array] = []
        self.enter(first)
        self.state_noise = self._noise_in_states() if self.is_given_outputs else self._noise
        if self._controller:  # Its own problem may need more of them, or fewer.
            lacking = max(self._controller.recipe.problem.memory - model.memory, 0)
            self._controller.reset([*[oldest] * lacking, *previous] if model.memory else None)

    def enter(self, phase: Phase) -> None:
        self._phase, self._centre = phase, np.append(phase.problem.x_eq, phase.problem.u_eq)
        self.use(self._subject, None if self._controller else phase.told)
        none = np.empty((0, phase.problem.m))
        self.of_state = lambda x: self.input(x, none, len(self._centres))

    def input(self, x: Array, previous: Array, period: int) -> Array:
        phase, measured = self._phase, x
        if phase.outputs:
            y = phase.outputs(x, self._inputs[-1 - phase.problem.whole_delay])
            measured = y if self.is_given_outputs else x
        if self._noise.any():
            measured = measured + self._noise * self._random.standard_normal(len(measured))
            measured = measured if self.is_given_outputs else phase.problem.wrap(measured)
        if phase.outputs:
            self._outputs.append(measured if self.is_given_outputs else y)
        self._inputs.append(u := super().input(measured, previous, period))
        self._centres.append(self._centre)
        return u

    def _step(self, y: Array) -> Array:
        controller = self._controller
        assert controller is not None
        u = controller.step_quietly(y, self._phase.told or None)
        self._statuses.append(controller.status)
        if controller.recipe.has_estimator:
            tracked = controller.recipe.estimated
            values = controller.parameters if tracked else {}
            self._estimates.append(np.append(controller.state, [values[it] for it in tracked]))
        return u

    def _noise_in_states(self) -> Array:
        problem, outputs = self._phase.problem, self._phase.outputs
        assert outputs is not None
        nudges = np.diag(_NUDGE * np.append(problem.state_scale, problem.input_scale))
        points = self._centre + np.vstack([np.zeros(len(nudges)), nudges])
        at_rest, *moved = (outputs(*np.split(point, [problem.n])) for point in points)
        with np.errstate(invalid="ignore"):
            reach = np.abs(np.array(moved) - at_rest).sum(axis=0) / _NUDGE
        seen = reach > 0
        return np.asarray((self._noise[seen] / reach[seen]).max(initial=0) * problem.state_scale)

    def fields(self, x: Array) -> dict[str, Any]:
        """What a Simulation gets of the periods that began at the states x."""
        problem, count = self._problem, len(x)

        def table(rows: list[Array], width: int) -> Array:
            return np.reshape(rows[:count], (count, width))

        x_eq, u_eq = np.hsplit(table(self._centres, problem.n + problem.m), [problem.n])
        found: dict[str, Any] = {"x_eq": x_eq, "u_eq": u_eq}
        if self._names:
            found |= {"y": table(self._outputs, len(self._names)), "output_names": self._names}
        if self._controller:
            found["controller_status"] = np.array(self._statuses[:count], np.int64)
        if self._controller and self._controller.recipe.has_estimator:
            tracked = self._controller.recipe.estimated
            estimates = table(self._estimates, problem.n + len(tracked))
            states, values = np.hsplit(estimates, [problem.n])
            found["x_estimated"] = angles.wrap(states, x, problem.angle_periods)
            found["parameters_estimated"] = dict(zip(tracked, values.T, strict=True))
        return found

    def reports(self) -> Iterator[str]:
        """A line on each flag that the controller raised."""
        statuses = np.array(self._statuses, np.int64)
        for flag in Status:
            if len(raised := np.flatnonzero(statuses & flag)):
                yield (
                    f"{flag.name} in {len(raised):,} of {len(statuses):,} periods, first at "
                    f"t = {raised[0] * self._problem.h:.6g}. {flag.meaning}"
                )
