"""Plants, laws and controllers as python-control systems."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from optihold.base.arrays import Array
from optihold.codegen.ir.graph import evaluate
from optihold.codegen.plant.plant import Plant
from optihold.codegen.symbols.variables import as_list
from optihold.errors import InputError, MissingDependencyError, NumericalError, OptiholdWarning
from optihold.interop.replayed_controller import ReplayedController
from optihold.io.tables import earlier_names
from optihold.limits import MAX_STEPS
from optihold.problem import Problem
from optihold.runtime.control.controller import Controller
from optihold.runtime.kernels.native import most_steps
from optihold.runtime.kernels.parameters import parameter_columns
from optihold.runtime.laws.law import Law
from optihold.runtime.problem.sampled import SampledProblem

# Relative changes of a period's end on refining its steps: accepted, and warned of. The first is
# tight because python-control linearises by differences.
_TOLERANCE = 1e-10
_DOUBTFUL = 1e-4
# The share of a state's own size, or of its scale, below which a change is rounding.
_ROUNDING = 1e-13


def plant_system(source: Plant | Problem, *, name: str = "plant") -> Any:
    """A `control.NonlinearIOSystem` whose outputs are its states.

    A plant gives its own continuous or discrete system. A problem gives it sampled at its period
    under zero-order hold, which connects to a `law_system`. Parameters become the system's
    `params`. If a signal is called `name`, the system's name gets an underscore.

    Under a delay, the inputs that have yet to act follow as further states, oldest first.
    """
    control = _control()
    if not isinstance(source, Plant | Problem):
        raise InputError(f"Pass a Plant or a Problem; got {source!r:.80}.")
    plant = source if isinstance(source, Plant) else source.plant
    states, inputs = _signals(plant.state_names, plant.input_names)
    waiting = []
    if isinstance(source, Problem):
        _warn_of_limits(source)
        waiting = _earlier_signals(states, inputs, _waiting(source.sampled))
    return control.nlsys(
        _rate(source) if isinstance(source, Plant) else _period(source),
        (lambda t, x, u, params: x[: plant.n]) if waiting else None,
        states=[*states, *waiting],
        inputs=inputs,
        outputs=states,
        params=plant._values_by_name,
        dt=(plant.discrete or 0) if isinstance(source, Plant) else source.sampled.h,
        name=_unlike(name, [*states, *inputs]),
    )


def law_system(law: Law | Controller, *, name: str = "law") -> Any:
    """A discrete-time `control.NonlinearIOSystem` from the states to the inputs.

    Its own states are the earlier inputs that it needs, oldest first, and its `params` are the
    scheduled parameters. A controller gives its `controller_system`.
    """
    if isinstance(law, Controller):
        return controller_system(law, name=name)
    if not isinstance(law, Law):
        raise InputError(f"Pass a law from problem.design or load_law; got {law!r:.80}.")
    states, inputs = _signals(law.state_names, law.input_names)
    schedule = law.schedule
    defaults = (
        dict(zip(schedule.names, schedule.defaults.tolist(), strict=True)) if schedule else {}
    )

    def output(t: float, earlier: Array, x: Array, params: Mapping[str, float]) -> Array:
        values = {name: params[name] for name in defaults}
        return law(x, earlier.reshape(-1, law.m) if law.memory else None, values or None)

    def update(t: float, earlier: Array, x: Array, params: Mapping[str, float]) -> Array:
        return np.append(earlier[law.m :], output(t, earlier, x, params))

    return _control().nlsys(
        update if law.memory else None,
        output,
        states=_earlier_signals(states, inputs, law.memory) or None,
        inputs=states,
        outputs=inputs,
        params=defaults,
        dt=law.h,
        name=_unlike(name, [*states, *inputs]),
    )


def controller_system(
    controller: Controller,
    *,
    parameters: Any = (),
    previous: ArrayLike | None = None,
    name: str = "controller",
) -> Any:
    """A discrete-time `control.NonlinearIOSystem` from the measurements to the inputs.

    It runs a copy of the controller. Its one state counts the periods, and is 0 at a reset.

    Args:
        parameters: those that the controller is told, by symbol or name. They follow the
            measurements as further inputs. It has no `params`, which the plant would share.
        previous: the earlier inputs at a reset, as for `Controller.reset`.
    """
    if not isinstance(controller, Controller):
        raise InputError(f"Pass a controller from problem.controller; got {controller!r:.80}.")
    recipe, problem = controller.recipe, controller.recipe.problem
    states, inputs = _signals(problem.state_names, problem.input_names)
    known = [*problem.kernels.parameters]
    if isinstance(parameters, Mapping):
        raise InputError("parameters lists names, with no values: those are the system's inputs.")
    listed = as_list(parameters, "parameters")
    told = [known[k] for k in parameter_columns(listed, known, problem.kernels.name, "parameters")]
    if both := [it for it in told if it in recipe.estimated]:
        raise InputError(f"The estimator tracks {both[0]}, so it cannot be told too. Leave it out.")
    measured = states
    if recipe.has_estimator:  # An output that is a state has its name, and so connects by itself.
        labels = dict(zip(problem.state_names, states, strict=True))
        plain = enumerate(getattr(it, "name", "") for it in recipe.outputs)
        taken = [*states, *inputs, *told]
        measured = [labels.pop(it, "") or _unlike(f"y{k}", taken) for k, it in plain]
    signals = [*measured, *(it if it.isidentifier() else f"p[{k}]" for k, it in enumerate(told))]
    replayed = ReplayedController(controller, told, previous)
    return _control().nlsys(
        replayed.update,
        replayed.output,
        states=["period"],
        inputs=signals,
        outputs=inputs,
        dt=controller.h,
        name=_unlike(name, [*states, *signals, *inputs]),
    )


def _earlier_signals(states: Sequence[str], inputs: Sequence[str], count: int) -> list[str]:
    plain = ([it.replace("[", "").replace("]", "") for it in each] for each in (states, inputs))
    return earlier_names(next(plain), next(plain), count)


def _rate(plant: Plant) -> Callable[..., Array]:
    """dx/dt from the generator's own graph, so that kinks and branches mean what they do there."""
    if plant.algebraic_states:  # The kernels keep to the branch.
        raise InputError(
            "python-control has no DAEs in continuous time. Pass a Problem, for the sampled plant."
        )
    model, n = plant.model(), plant.n
    leaves = (*model.states, *model.inputs, *model.parameters)
    outputs = [*model.forcing, *(entry for row in model.mass or () for entry in row)]

    def rate(t: float, x: Array, u: Array, params: Mapping[str, float]) -> Array:
        values = (*x, *u, *(params[name] for name in plant.parameter_names))
        found = np.array(evaluate(outputs, dict(zip(leaves, map(float, values), strict=True))))
        if model.mass is None:
            return found
        return np.asarray(np.linalg.solve(found[n:].reshape(n, n), found[:n]), np.float64)

    return rate


def _warn_of_limits(problem: Problem) -> None:
    kinds = ("state_bounds", "constraints", "rate_bounds")
    if used := [kind for kind in kinds if getattr(problem, kind)]:
        warnings.warn(
            f"The system is the plant alone, and neither keeps nor reports the problem's "
            f"{' and '.join(used)}. Use problem.simulate to check them, or pass "
            f"problem.replace({', '.join(f'{kind}=None' for kind in used)}).",
            OptiholdWarning,
            stacklevel=3,
        )


def _waiting(problem: SampledProblem) -> int:
    """How many earlier inputs have not finished acting at a sample."""
    return problem.whole_delay + (problem.lag > 0)


def _period(problem: Problem) -> Callable[..., Array]:
    sampled, kernels, names = problem.sampled, problem.kernels, problem.plant.parameter_names
    spans = [sampled.lag, sampled.h - sampled.lag] if sampled.lag else [sampled.h]

    def period(t: float, state: Array, u: Array, params: Mapping[str, float]) -> Array:
        values = {name: params[name] for name in names}
        x, queue = state[: sampled.n], np.append(state[sampled.n :], u).reshape(-1, sampled.m)
        for span, held in zip(spans, queue, strict=False):
            if sampled.adaptive:
                x = _refined(sampled, span, x, held, values)
            else:
                steps = math.ceil(sampled.steps * span / sampled.h * (1 - _TOLERANCE))
                x = kernels.flow(x, held, h=span, steps=steps, order=0, parameters=values).x
        return np.append(x, queue[1:])

    return period


def _refined(
    problem: SampledProblem, h: float, x: Array, u: Array, values: Mapping[str, float]
) -> Array:
    """The state after a time h, with as many steps as this state, input and parameters need."""
    flow = partial(problem.kernels.flow, x, u, order=0, parameters=values, check_finite=False)

    def change(rough: Array, fine: Array) -> float:
        with np.errstate(all="ignore"):
            gap = (abs(fine - rough) - _ROUNDING * abs(fine)) / problem.state_scale
            size = (abs(np.array([x, fine]) - problem.x_eq) / problem.state_scale).max()
            return float(gap.max() / max(size, _ROUNDING / _TOLERANCE))

    most = min(MAX_STEPS, most_steps(problem.kernels.module))
    steps = min(problem.steps, most // 2)
    end = flow(h=h, steps=steps).x
    while True:
        # Nested grids could both sample a fast rotation at the same phase, and agree.
        steps = 2 * steps + 1 if 3 * steps < most else most
        rough, end = end, flow(h=h, steps=steps).x
        error = change(rough, end)
        if error <= _TOLERANCE or steps == most:
            # Both counts could also damp a fast oscillation away, and agree. One step shows that.
            first = change(*(flow(h=h / steps, steps=parts).x for parts in (1, 3)))
            if first <= _DOUBTFUL or steps == most:
                break
    label = problem.kernels.integrator.label
    if not np.isfinite(end).all():
        raise NumericalError(
            f"The state is not finite one period after x = {x} under u = {u}, even with the most "
            f"{label} steps ({most:,}). Check that the plant has a solution from there."
        )
    if not (error <= _DOUBTFUL and first <= _DOUBTFUL):
        warnings.warn(
            f"At the limit of {most:,} {label} steps a period, refining still changes the state "
            f"by more than {_DOUBTFUL:g} of its size. A shorter h needs fewer steps.",
            OptiholdWarning,
            stacklevel=2,
        )
    return end


def _unlike(name: str, signals: Sequence[str]) -> str:
    """python-control reads a bare name as a system before it reads it as a signal."""
    while name in signals:
        name += "_"
    return name


def _signals(states: Sequence[str], inputs: Sequence[str]) -> tuple[list[str], list[str]]:
    """The plant's own names, unless python-control would read some as its signal syntax."""
    if all(name.isidentifier() for name in (*states, *inputs)):
        return list(states), list(inputs)
    return [f"x[{i}]" for i in range(len(states))], [f"u[{i}]" for i in range(len(inputs))]


def _control() -> ModuleType:
    try:
        import control
    except ImportError as error:
        raise MissingDependencyError(
            "This needs python-control. Install it with: pip install control"
        ) from error
    return control  # type: ignore[no-any-return]
