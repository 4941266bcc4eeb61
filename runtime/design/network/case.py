"""One of the problems that a network serves."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from optihold.base.arrays import Array
from optihold.runtime.laws.families.input_set import InputSet
from optihold.runtime.problem.limits import Limit
from optihold.runtime.problem.sampled import SampledProblem
from optihold.runtime.problem.stages import Stages

# A constraint is quadratic if it is so to this share of its terms, at probes of these sizes beside
# the inputs' scales.
_EXACT, _PROBES = 1e-7, np.geomspace(1e-2, 1e3, 40)
# With more states than this, the nearest of a design's samples is no longer near.
_MANY_STATES = 8


@dataclass(frozen=True, eq=False)
class Case:
    """A problem, and the further inputs, each in [-1, 1], by which the network tells it apart."""

    problem: SampledProblem
    extra: Array = field(default_factory=lambda: np.empty(0))

    @cached_property
    def centre(self) -> Array:
        """The equilibrium as a start: the state, and then the earlier inputs."""
        return np.concatenate([self.problem.x_eq, *[self.problem.u_eq] * self.problem.memory])

    @cached_property
    def curvature(self) -> Array:
        """H, such that an input that is off by e for one period costs eᵀHe near the equilibrium."""
        problem = self.problem
        size, B = problem.stage_states, problem.lqr.B
        weights = Stages(problem, problem.steps).linearised().weights
        return np.asarray(weights[size:, size:] + B.T @ problem.lqr.S @ B)

    @property
    def has_many_states(self) -> bool:
        return self.problem.n > _MANY_STATES

    @cached_property
    def has_hard_limits(self) -> bool:
        """Whether there are any that clipping the input does not keep."""
        return any(limit.is_hard and limit.is_on_path for limit in self.problem.limits)

    @cached_property
    def input_sets(self) -> dict[str, InputSet]:
        """By a limit's name: those on the inputs alone that the network's law keeps exactly."""
        if len(self.extra):  # They would differ from case to case.
            return {}
        found = {limit.name: _input_set(self.problem, limit) for limit in self.problem.limits}
        return {name: each for name, each in found.items() if each}

    @cached_property
    def input_set(self) -> InputSet | None:
        """All of those together."""
        fields = [vars(each).values() for each in self.input_sets.values()]
        return InputSet(*map(np.concatenate, zip(*fields, strict=True))) if fields else None

    def arguments(self, starts: Array) -> Array:
        """What the network takes at rows of starts."""
        z = self.problem.wrap(starts) - self.centre
        return np.hstack([z, np.tile(self.extra, (len(z), 1))])


def _input_set(problem: SampledProblem, limit: Limit) -> InputSet | None:
    """The limit, if it is hard, convex and quadratic in the inputs, with room at rest."""
    if limit.kind != "constraint" or limit.has_state or not (limit.is_hard and limit.margin):
        return None
    unit, kernels = problem.input_scale, problem.kernels
    probes = _PROBES[:, None] * np.random.default_rng(0).standard_normal((len(_PROBES), problem.m))
    v = unit * np.vstack([np.zeros(problem.m), np.eye(problem.m), probes])
    x, u = np.tile(problem.x_eq, (len(v), 1)), problem.u_eq + v
    sides = limit.sign * (kernels.constraint_values(x, u)[:, limit.column] - limit.level)
    slopes = limit.sign * kernels.constraint_slopes(x, u)[:, limit.column, problem.n :]
    bend = (slopes[1 : 1 + problem.m] - slopes[0]) / (2 * unit[:, None])
    bend = (bend + bend.T) / 2
    if not np.isfinite(sides.sum() + bend.sum()):
        return None
    # In this metric a circle's steps are radial.
    is_round = bend.any() and not slopes[0][bend.diagonal() <= 0].any()
    metric = 1 / np.where(bend.diagonal() > 0, bend.diagonal(), 1) if is_round else unit**2
    found = InputSet(np.array([limit.margin]), slopes[:1], bend[None], metric[None])
    terms = limit.margin + abs(v) @ abs(slopes[0]) + (abs(v) @ abs(bend) * abs(v)).sum(axis=1)
    spread = np.linalg.eigvalsh(bend * np.outer(unit, unit))
    is_exact = (abs(found.side(0, v)[0] - sides) <= _EXACT * terms).all()
    return found if is_exact and spread[0] >= -_EXACT * spread[-1] else None
