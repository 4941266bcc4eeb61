"""The optimality conditions of a whole horizon, linearised, as one sparse system.

A stage of M periods with the mean state y and the drift d = φ(y, u) − y leads from
y − (M − 1)d/2 to y + (M + 1)d/2, and costs M·q(y, u). For M = 1 that is one period, exactly.
The last row of every array belongs to the end cost, whose input only pads.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import splu

from optihold.base.arrays import Array
from optihold.errors import NumericalError
from optihold.runtime.problem.sampled import SampledProblem
from optihold.runtime.sensitivity.lifted_stage import LiftedStage

# A hard limit is a soft one at this price, which no multiplier should reach.
HARD_PRICE = 1e9
# Rows get this compliance at least, so that dependent ones factor. More slows the refinement.
_LEAST_COMPLIANCE = 1e-14
# An inequality with more compliance is folded into the Hessian: a smaller system, but fewer digits.
_FOLDED = 1e-3


class Model(NamedTuple):
    """A horizon about one iterate, in units that make its cost about 1.

    Derivatives are in each stage's point, followed by the parameters.

    Attributes:
        costs: of each stage, with its soft limits.
        gradient, hessian: of the Lagrangian.
        starts, ends: the Jacobians of where each stage starts and ends.
        defects: where the stage before ends, less where this one starts.
    """

    costs: Array
    gradient: Array
    hessian: Array
    starts: Array
    ends: Array
    defects: Array
    sides: Array
    of_sides: Array


class Horizon:
    """Stages of the given lengths from the first of `nodes`, in units for a cost of `size`²."""

    def __init__(
        self, problem: SampledProblem, stage: LiftedStage, lengths: Array, nodes: Array, size: float
    ) -> None:
        self._problem, self._stage, self._lengths = problem, stage, lengths
        self.states, self.width = problem.stage_states, len(problem.stage_centre)
        self.scale, self.cost_scale = size * problem.local.regulator.scale, size**2
        self._start = nodes[0, : self.states].copy()
        self._columns = np.concatenate([self.scale, np.ones(len(stage.lifted.values))])
        slopes = stage.at(nodes[:-1]).slopes.of_sides[..., : self.width]
        steepest = np.nan_to_num(np.linalg.norm(slopes * self.scale, axis=2)).max(axis=0)
        self._side_scale = np.where(steepest > 0, steepest, 1.0)
        self._soft_price = stage.soft_price * self._side_scale / self.cost_scale
        self.is_hard = self._soft_price == 0
        self.price = np.where(
            self.is_hard, HARD_PRICE, np.append(lengths, 1)[:, None] * self._soft_price
        )
        # The start alone settles these, and the solve has accepted them.
        self._settled = self.is_hard & ~slopes[0, :, self.states :].any(axis=1)

    def model(self, nodes: Array, p: Array, multipliers: Array) -> Model:
        """About points in the user's units, with costates and multipliers in the horizon's."""
        states, columns, unit = self.states, self._columns, self.scale[: self.states]
        lengths = self._lengths[:, None]
        lead, y, first = (lengths - 1) / 2, nodes[:-1, :states], np.eye(len(columns))[:states]
        expansion = self._stage.at(nodes[:-1])
        found = expansion.slopes
        drift, of_drift = found.end - y, found.jacobian * columns / unit[:, None] - first
        mean_p = (lead * p[:-1] + (lead + 1) * p[1:]) / lengths * self.cost_scale / unit
        duals = multipliers[:-1] / lengths * self.cost_scale / self._side_scale
        duals[0, self._settled] = 0
        weights = lengths * columns / self.cost_scale
        hessian = expansion.hessian(mean_p, duals) * weights[:, None] * columns[:, None]

        sides = np.vstack([found.sides / self._side_scale, -np.ones(len(self._side_scale))])
        of_sides = _padded(found.of_sides * columns / self._side_scale[:, None])
        sides[0, self._settled], of_sides[0, self._settled] = -1, 0
        starts = first - _padded(lead[:, None] * of_drift)
        ends = first + (lead[:, None] + 1) * of_drift
        reached = np.vstack(
            [self._start - y[0], (lead + 1) * drift - np.diff(nodes[:, :states], axis=0)]
        )
        end_cost, end_gradient, end_hessian = self._end_cost(nodes[-1])
        gradient = np.vstack([weights * found.gradient, end_gradient])
        gradient += np.einsum("ki,kij->kj", multipliers, of_sides) - np.einsum(
            "ki,kij->kj", p, starts
        )
        gradient[:-1] += np.einsum("ki,kij->kj", p[1:], ends)
        paid = sides[:-1].clip(0) @ self._soft_price
        return Model(
            np.append(self._lengths * (found.cost / self.cost_scale + paid), end_cost),
            gradient,
            np.concatenate([hessian, end_hessian[None]]),
            starts,
            ends,
            (reached + _padded(lead * drift)) / unit,
            sides,
            of_sides,
        )

    def _end_cost(self, node: Array) -> tuple[float, Array, Array]:
        """LQR's, about an equilibrium that moves with the parameters."""
        problem, states = self._problem, self.states
        moving = -self._stage.lifted.target_slope[:states]
        slope = np.hstack([np.eye(states, self.width), moving]) * self._columns
        S, deviation = problem.lqr.S / self.cost_scale, (node - problem.stage_centre)[:states]
        hessian = 2 * slope.T @ S @ slope
        hessian[states : self.width, states : self.width] = np.eye(problem.m)
        return float(deviation @ S @ deviation), 2 * deviation @ S @ slope, hessian


def _padded(rows: Array) -> Array:
    return np.concatenate([rows, np.zeros_like(rows[:1])])


class Step(NamedTuple):
    """Changes of the points, the costates and the multipliers, with a column for each case."""

    z: Array
    p: Array
    multipliers: Array


class KKT:
    """Newton's system, in which an inequality yields by its compliance times its force.

    A compliance of zero holds it, and an infinite one leaves it out.
    """

    def __init__(self, model: Model, width: int, compliance: Array) -> None:
        count = len(model.hessian)
        self._slopes = slopes = model.of_sides[..., :width]
        self._kept: NDArray[np.bool_] = compliance < _FOLDED
        self._stiffness = np.where(self._kept, 0, 1 / compliance.clip(_FOLDED))[..., None]
        hessian = model.hessian[:, :width, :width] + slopes.swapaxes(1, 2) @ (
            self._stiffness * slopes
        )
        stages, yields = np.arange(count), compliance[self._kept]
        arrivals = _padded(model.ends[..., :width])[stages - 1]
        links = _blocks(arrivals, (stages - 1).clip(0), count) - _blocks(
            model.starts[..., :width], stages, count
        )
        owners = np.nonzero(self._kept)[0]
        rows = _blocks(slopes[self._kept][:, None], owners, count)
        tied, loose = sparse.vstack([links, rows]), np.zeros(links.shape[0])
        corner = sparse.diags_array(-np.append(loose, yields + _LEAST_COMPLIANCE))
        self._matrix = sparse.block_array(
            [[_blocks(hessian, stages, count), tied.T], [tied, corner]], format="csc"
        )
        self._matrix.eliminate_zeros()
        self._cuts = count * width, count * width + len(loose)
        # Stage by stage the matrix is banded, and no ordering that SuperLU finds fills less.
        places = stages.repeat(width) + 1 / 3, stages.repeat(len(model.defects[0])), owners + 2 / 3
        self._order = order = np.argsort(np.concatenate(places), kind="stable")
        try:
            self._factors = splu(self._matrix[order][:, order], permc_spec="NATURAL")
        except RuntimeError:
            raise NumericalError(
                "The optimality conditions are singular at this solution, so it has no derivatives."
            ) from None

    def solve(self, gradient: Array, defects: Array, sides: Array, refinements: int = 0) -> Step:
        """The step that removes these residuals. Each has a last axis of cases."""
        cases, cuts = gradient.shape[-1], self._cuts
        folded = gradient + self._slopes.swapaxes(1, 2) @ (self._stiffness * sides)
        wanted = -np.vstack(
            [folded.reshape(-1, cases), defects.reshape(-1, cases), sides[self._kept]]
        )
        found, order = np.empty_like(wanted), self._order
        found[order] = self._factors.solve(wanted[order])
        for _ in range(refinements):
            residual = wanted - self._matrix @ found
            residual[cuts[1] :] -= _LEAST_COMPLIANCE * found[cuts[1] :]
            found[order] += self._factors.solve(residual[order])
        z, p, forces = np.split(found, cuts)
        z = z.reshape(gradient.shape)
        multipliers = self._stiffness * (sides + self._slopes @ z)
        multipliers[self._kept] = forces
        return Step(z, p.reshape(defects.shape), multipliers)


def _blocks(blocks: Array, stages: NDArray[np.intp], count: int) -> sparse.csr_array:
    """The blocks one below the other, each in the columns of its stage."""
    number, height, width = blocks.shape
    columns = np.broadcast_to(stages[:, None, None] * width + np.arange(width), blocks.shape)
    entries = blocks.ravel(), columns.ravel(), width * np.arange(number * height + 1)
    return sparse.csr_array(entries, shape=(number * height, count * width))
