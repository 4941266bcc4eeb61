"""The known optima of many starts, with nodes that cover the states they pass through evenly.

A start is solved from its nearest node's trajectory. It is then *challenged*: solved again from a
neighbour on another branch that promises to be as cheap. The dearer optimum stays as a *rival*, so
borders move to where the values tie, and each branch is known a little past its border.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.spatial import KDTree

from optihold.base.angles import deviation
from optihold.base.arrays import Array
from optihold.runtime.design.branches.curvature import curvatures
from optihold.runtime.design.branches.symmetry import mirror_of
from optihold.runtime.design.data_generation import Results, Sampler
from optihold.runtime.design.nodes import Nodes, Sample, joined
from optihold.runtime.design.paths import SparseTrajectory
from optihold.runtime.design.work import Work, of_operations
from optihold.runtime.laws.families.fit_data import Indices
from optihold.runtime.laws.law import Law, inputs_at
from optihold.runtime.laws.regions import Mask

# The first nodes of a trajectory always stay. Of the others, a box of a grid takes fewer the more
# it has seen. More boxes, or more nodes in each, fit more finely and slowly.
_FIRST_NODES, _BOXES, _NODES_PER_BOX = 2, 2500, 1.0
# The boxes share this many counters. Fewer take less memory, and mix up more of them.
_COUNTERS = 2**20 - 3
# A node's weight makes up for its chance to this power: 1 serves the mean cost, and 0 the worst.
_TRAFFIC_POWER = 0.5
# Neighbours compared, and challenges of one start. More find more optima, by more solves.
_NEIGHBOURS, _MOST_CHALLENGES = 12, 3
# Nodes are on different branches if ∇V misses the trapezoid rule by this share of its change. Less
# finds smaller jumps, and takes more steep parts for jumps.
_KINK = 0.25
# A branch is tried if it promises a cost within this share. More continues it further.
_NEAR_TIE = 0.02
# Optima from one start differ if their ∇V do by this share. Less takes rounding for a jump.
_DISTINCT = 3e-3
# Operations to index a node, and to compare a start with its neighbours.
_INDEX_OPERATIONS, _QUERY_OPERATIONS = 600, 12_000


@dataclass(frozen=True)
class BranchNodes(Nodes):
    """Nodes with `hessian` and `curvature` as in `Optima`, from the start number `owner`.

    `posed_u` and `posed_gain` are for the user's period, if the search has a longer one. A
    `flipped` node is the mirror image of one on its owner's trajectory.
    """

    hessian: Array
    curvature: Array
    owner: Indices
    rival: Mask
    posed_u: Array
    posed_gain: Array
    flipped: Mask

    def mirrored(self, rows: Mask, u_eq: Array) -> Self:
        """The nodes of an odd problem, with these rows replaced by their images."""
        sign = np.where(rows, -1, 1)[:, None]
        return replace(
            self,
            dx=sign * self.dx,
            u=u_eq + sign * (self.u - u_eq),
            posed_u=u_eq + sign * (self.posed_u - u_eq),
            costate=sign * self.costate,
            flipped=self.flipped ^ rows,
        )


class Atlas:
    """`samples` has the cheapest optimum of each start, with only its first node.

    If the problem is odd, all `nodes` are kept on the side where `dx @ mirror <= 0`.
    """

    def __init__(self, sampler: Sampler, work: Work, first: Sequence[Sample]) -> None:
        self._sampler, self._problem, self._work = sampler, sampler.problem, work
        self._random = np.random.default_rng(sampler.options.seed)
        self.samples: list[Sample] = []
        self._challenges = np.zeros(0, dtype=np.intp)
        self._seen = np.zeros(_COUNTERS)
        self._tree: KDTree | None = None
        self._watched: tuple[Law, float] | None = None
        nodes = joined([sample.nodes for sample in first])
        dx, self.mirror = nodes.dx, mirror_of(self._problem, nodes)
        starts = np.array([sample.nodes.dx[0] for sample in first])
        self._box = _positive(abs(dx).max(axis=0)) / (_BOXES * dx.shape[1] ** 3) ** (
            1 / dx.shape[1]
        )
        # Between the spreads of the starts and of all nodes. The region may fix a state.
        spread = dx.std(axis=0)
        self._scale = _positive(np.sqrt(spread * np.maximum(starts.std(axis=0), spread / 100)))
        self._hash = self._random.integers(_COUNTERS, size=dx.shape[1])
        self.nodes = self._nodes_of(first, np.arange(len(first)))
        self._record(first)

    @property
    def rivals(self) -> int:
        """How many dearer optima are known beside the cheapest."""
        return int(self.nodes.rival.sum())

    def watch(self, law: Law, least_loss: float) -> None:
        """From now on, keep every node at which this law's error adds so much excess cost."""
        self._watched = law, least_loss

    def add(self, stage: str, starts: Array, start_costs: Array | None = None) -> Results:
        """Solve further starts. Those that succeed join `samples`, in order."""
        dx, flipped = self._folded(starts)
        paths = self._paths_from(self._nearest(dx, 1)[:, 0], flipped)
        results = self._sampler.solve_from(stage, starts, paths, start_costs)
        if found := [each for each in results if isinstance(each, Sample)]:
            owners = len(self.samples) + np.arange(len(found))
            self.nodes = joined([self.nodes, self._nodes_of(found, owners)])
            self._record(found)
        return results

    def challenge(self, first: int = 0) -> int:
        """Challenge the starts from number `first` on, and tell how many became cheaper."""
        nodes = self.nodes
        own = np.flatnonzero((nodes.period == 0) & ~nodes.rival & (nodes.owner >= first))
        own = own[self._challenges[nodes.owner[own]] < _MOST_CHALLENGES]
        near = self._nearest(nodes.dx[own], _NEIGHBOURS)
        apart, predicted = self._compared(own[:, None], near)
        # A branch that the start already has as a rival needs no second try.
        rivals = np.flatnonzero(nodes.rival)
        place = np.full(len(self.samples), -1)
        place[nodes.owner[own]] = np.arange(len(own))
        rivals = rivals[place[nodes.owner[rivals]] >= 0]
        rows = place[nodes.owner[rivals]]
        np.logical_and.at(apart, rows, self._compared(rivals[:, None], near[rows])[0])
        # After each challenge a start asks for more: at last, for a clear saving.
        wanted = 1 + _NEAR_TIE * (1 - self._challenges[nodes.owner[own]] ** 2)
        hopeful = apart & (predicted < (wanted * nodes.value[own])[:, None])
        rows = np.flatnonzero(hopeful.any(axis=1))
        owners = nodes.owner[own[rows]]
        # Each try takes the next nearest, since the last may have led nowhere.
        rank = np.minimum(self._challenges[owners], hopeful[rows].sum(axis=1) - 1)
        columns = (hopeful[rows].cumsum(axis=1) > rank[:, None]).argmax(axis=1)
        self._challenges[owners] += 1
        return self.solve_again(
            owners, self._paths_from(near[rows, columns], nodes.flipped[own[rows]])
        )

    def solve_again(
        self, owners: Indices, paths: Sequence[SparseTrajectory], *, restarts: bool = False
    ) -> int:
        """Solve some starts from other paths, and tell how many became cheaper."""
        if not len(owners):
            return 0
        old = [self.samples[i] for i in owners]
        starts, costs = np.array([it.start for it in old]), np.array([it.start_cost for it in old])
        results = self._sampler.solve_from("Re-solving", starts, paths, costs, restarts=restarts)
        others = {
            int(i): new
            for i, new in zip(owners, results, strict=False)
            if isinstance(new, Sample) and self._differ(new, self.samples[i])
        }
        if not others:
            return 0
        cheaper = [i for i, new in others.items() if new.cost < self.samples[i].cost]
        for i, new in others.items():
            if new.cost >= self.samples[i].cost:
                others[i] = _bare(new)
        known, found = self.nodes, self._nodes_of([*others.values()], np.array([*others]))
        nodes = joined([known, found])
        lost = np.concatenate([np.isin(known.owner, cheaper), ~np.isin(found.owner, cheaper)])
        self.nodes = replace(nodes, rival=nodes.rival | lost)[
            np.flatnonzero(~lost | (nodes.period == 0))
        ]
        for i in cheaper:
            self.samples[i] = replace(_bare(others[i]), resolved=True)
        self._tree = None
        return len(cheaper)

    def estimate(self, starts: Array) -> Array:
        """The optimal costs of other starts, by the expansion of V at the nearest node."""
        dx = self._folded(starts)[0]
        near = self._nearest(dx, 1)[:, 0]
        expanded = self._expanded(near, dx - self.nodes.dx[near])[0]
        return np.where(expanded > 0, expanded, self.nodes.value[near])

    def _record(self, samples: Sequence[Sample]) -> None:
        self.samples += map(_bare, samples)
        self._challenges = np.append(self._challenges, np.zeros(len(samples), dtype=np.intp))
        self._tree = None

    def _nodes_of(self, samples: Sequence[Sample], owners: Indices) -> BranchNodes:
        """Some of the samples' nodes: the first, and those in places that are seldom passed."""
        hessian, curvature = curvatures(self._problem, samples, self._work)
        plain = joined([sample.nodes for sample in samples])
        posed = joined([it.retimed or it.nodes for it in samples]) if samples[0].retimed else plain
        flipped = plain.dx @ self.mirror > 0
        folded = np.where(flipped[:, None], -plain.dx, plain.dx)
        boxes = np.floor(folded / self._box).astype(np.int64) @ self._hash % _COUNTERS
        np.add.at(self._seen, boxes, 1)
        chance = np.minimum(_NODES_PER_BOX / self._seen[boxes], 1)
        chance[(plain.period < _FIRST_NODES) | plain.pinned] = 1
        if self._watched:
            law, least_loss = self._watched
            misses = inputs_at(law, plain.dx) - plain.u.clip(law.lower, law.upper)
            chance[plain.weight * np.sum(curvature * misses**2, axis=1) / 2 > least_loss] = 1
        counts = [len(sample.nodes) for sample in samples]
        # An error counts against the dearer of a state's own cost and that of the start before it.
        share = np.repeat(
            [it.start_cost / max(it.start_cost, it.cost, 1e-300) for it in samples], counts
        )
        nodes = BranchNodes(
            **vars(plain) | {"weight": share * plain.weight / chance**_TRAFFIC_POWER},
            hessian=hessian,
            curvature=curvature,
            owner=np.repeat(owners, counts),
            rival=np.zeros(len(plain), dtype=bool),
            posed_u=posed.u,
            posed_gain=posed.gain,
            flipped=np.zeros(len(plain), dtype=bool),
        )
        kept = np.flatnonzero(self._random.random(len(chance)) < chance)
        return nodes[kept].mirrored(flipped[kept], self._problem.u_eq)

    def _differ(self, one: Sample, other: Sample) -> bool:
        a, b = (it.nodes.costate[0] * self._scale for it in (one, other))
        return bool(abs(a - b).max() > _DISTINCT * (abs(a) + abs(b)).max())

    def _compared(self, own: Indices, near: Indices) -> tuple[Mask, Array]:
        """Whether nodes lie on different branches, and the cost of `own` on that of `near`."""
        nodes = self.nodes
        way = nodes.dx[own] - nodes.dx[near]
        predicted, turn = self._expanded(near, way)
        back = (nodes.hessian[own] @ way[..., None])[..., 0]
        change = nodes.costate[own] - nodes.costate[near]
        defect, change, turn, back = (
            np.linalg.norm(each * self._scale, axis=-1)
            for each in (change - (turn + back) / 2, change, turn, back)
        )
        return defect > _KINK * np.maximum(change, (turn + back) / 2), predicted

    def _expanded(self, rows: Indices, way: Array) -> tuple[Array, Array]:
        """V to second order, some way from nodes, and the change in ∇V."""
        nodes = self.nodes
        turn = (nodes.hessian[rows] @ way[..., None])[..., 0]
        return nodes.value[rows] + np.sum((nodes.costate[rows] + turn / 2) * way, axis=-1), turn

    def _folded(self, states: Array) -> tuple[Array, Mask]:
        """Deviations on the nodes' side of the mirror, and which of them are images."""
        dx = deviation(states, self._problem.x_eq, self._problem.angle_periods)
        flipped = dx @ self.mirror > 0
        return np.where(flipped[:, None], -dx, dx), flipped

    def _nearest(self, dx: Array, count: int) -> Indices:
        """The nearest nodes that are no rivals."""
        rows = np.flatnonzero(~self.nodes.rival)
        if self._tree is None:
            self._tree = KDTree(self.nodes.dx[rows] / self._scale, balanced_tree=False)
            self._work.done += of_operations(_INDEX_OPERATIONS * len(rows))
        self._work.done += of_operations(_QUERY_OPERATIONS * len(dx) * count / _NEIGHBOURS)
        count = min(count, len(rows))
        return rows[np.reshape(self._tree.query(dx / self._scale, k=count, eps=1)[1], (-1, count))]

    def _paths_from(self, rows: Indices, flipped: Mask) -> list[SparseTrajectory]:
        """The trajectories on from some nodes, or where `flipped`, from their images."""
        nodes, problem, paths = self.nodes, self._problem, []
        for row, flip in zip(rows, flipped ^ nodes.flipped[rows], strict=True):
            path = self.samples[nodes.owner[row]].path
            x, u = (
                (2 * problem.x_eq - path.x, 2 * problem.u_eq - path.u) if flip else (path.x, path.u)
            )
            paths.append(SparseTrajectory(path.knots, x, u, int(nodes.period[row])))
        return paths


def _bare(sample: Sample) -> Sample:
    first = np.zeros(1, dtype=np.intp)
    retimed = sample.retimed and sample.retimed[first]
    return replace(sample, nodes=sample.nodes[first], retimed=retimed)


def _positive(sizes: Array) -> Array:
    return np.where(sizes > 0, sizes, 1)
