"""Growing a tree of cells: the one whose errors cost most is cut in two, until the room is used."""

import heapq
import itertools
from dataclasses import dataclass, field, replace

import numpy as np

from optihold.base.arrays import Array
from optihold.runtime.laws.families.fit_data import Indices, Optima
from optihold.runtime.laws.families.piecewise.cell import Cell, error_costs, softened
from optihold.runtime.laws.families.piecewise.mending import mended
from optihold.runtime.laws.families.piecewise.monomials import monomial_count, monomials
from optihold.runtime.laws.regions import Mask

# The nodes that a cell is fitted to, for each term of V. More fit more surely, and more slowly.
_NODES_PER_TERM = 22
# This share of them are those that the last fit served worst. More finds rarer branches, and
# neglects the common ones.
_WORST_SHARE = 0.2
# Each half of a cell gets at least so many nodes for each term of V, and one in so many of all.
# Fewer overfit.
_LEAST_NODES_PER_TERM, _MOST_UNEVEN = 1, 8
# A cell keeps the pieces that it had, if they lose at most this share of what a new fit does.
_MUCH_BETTER = 0.5
# A cell is mended on this many times the nodes of a fit, and those past its sides have this share
# of their weight. More of either makes fewer new faults, and mends fewer.
_MENDED_NODES, _OVERLAP_WEIGHT = 4, 0.4
# A fit also takes nodes this many standard deviations past each side of its cell. More leaves
# smaller steps between cells and misses fewer branches, but fits less closely.
_OVERLAP = 0.12
# A cut keeps this many standard deviations from the equilibrium, whose cell has the LQR gain.
_CLEARANCE = 0.5
# A cell holds its correction constant beyond this multiple of its nodes' reach.
_REACH = 1.5
# A piece must save this share of the loss that its cell had before. More gives fewer pieces.
_PIECE_PRICE = 0.02
# A cell is fitted again once new nodes add this share to its loss. Less fits more often.
_STALE = 0.3
# The deepest cell. Deeper ones are slower to find, and resolve finer detail.
_MOST_DEPTH = 40
# Measured operations: to fit a cell, for each term of V at each fitted node, and at any other.
_CELL_OPERATIONS, _FITTED_OPERATIONS, _JUDGED_OPERATIONS = 4e6, 500, 25
# The same for each term at a node that a cell is mended on.
_MENDED_OPERATIONS = 150


def degrees_for(n: int) -> tuple[int, int]:
    """Those of a law's pieces and of their values. Higher ones take fewer cells, each larger."""
    return (3, 4) if n <= 2 else (3, 3) if n <= 4 else (2, 2)


def leaf_numbers(cells: int, n: int) -> int:
    """What cells store beside their polynomials: centre, reach, a cut, and short integers."""
    return cells * (3 * n + 3)


def least_numbers(n: int, outputs: int) -> int:
    """What a law of one piece stores."""
    return leaf_numbers(1, n) + outputs * monomial_count(n, degrees_for(n)[0])


@dataclass(frozen=True, eq=False)
class Leaf:
    """A cell with its polynomials in y - centre: `laws`, and `gates`, each V less the first.

    They were fitted in the coordinates (y - centre) @ whitening.
    """

    centre: Array
    reach: Array
    laws: Array
    gates: Array
    whitening: Array

    @property
    def numbers(self) -> int:
        """How many it adds to a law's tables."""
        return self.laws.size + self.gates.size + leaf_numbers(1, len(self.centre))

    def judge(self, nodes: Optima) -> tuple[Indices, Array]:
        """The piece that each node gets, and at most what its error adds to the excess cost."""
        n = len(self.centre)
        offsets = (nodes.y - self.centre).clip(-self.reach, self.reach)
        terms = monomials(n, degrees_for(n)[1]).values(offsets)
        values = np.vstack([np.zeros(len(terms)), self.gates @ terms.T])
        chosen, errors = values.argmin(axis=0), error_costs(nodes, terms, self.laws)
        return chosen, softened(errors[chosen, np.arange(len(terms))] * nodes.weight * ~nodes.rival)


@dataclass(eq=False)
class Part:
    """The states with `planes @ (y, -1) <= 0`. It is a cell until it has `halves`.

    Attributes:
        loss: what its errors add to the excess cost, over all its nodes.
        bound: the same by `Leaf.judge`, which new nodes are measured against.
        cut: the plane that would halve it, if it has the nodes for that.
        is_mended: whether its leaf has been mended since it last had new faults.
    """

    planes: Array
    leaf: Leaf
    loss: float
    bound: float
    cut: Array | None
    is_mended: bool = False
    halves: list["Part"] = field(default_factory=list)


class Tree:
    """Cells that are fitted to `nodes`. `operations` counts the work of all the fits.

    Unless `mirror` is zero, the nodes come with their images, and cells cover `y @ mirror <= 0`.
    """

    def __init__(self, nodes: Optima, most_numbers: int, mirror: Array) -> None:
        n = nodes.y.shape[1]
        self.degrees, self.operations = degrees_for(n), 0.0
        self._terms = monomial_count(n, self.degrees[1])
        self._fitted = _NODES_PER_TERM * self._terms
        self.mirror, self._side = mirror, np.append(mirror, 0)[None][: int(mirror.any())]
        everything = self._take(nodes)
        self._root = self._part(self._side, everything, None)
        if self._root.leaf.numbers > most_numbers:
            self._root = self._part(self._side, everything, None, np.inf)
        self._rows = {self._root: everything}

    def parts(self) -> list[Part]:
        """All the parts, each before its halves."""
        parts = [self._root]
        for part in parts:
            parts += part.halves
        return parts

    @property
    def numbers(self) -> int:
        """How many a law's tables would hold."""
        return sum(cell.leaf.numbers for cell in self._rows)

    def grow(self, most_numbers: int, least_loss: float = 0.0) -> None:
        """Cut the cells with more than `least_loss`, while the tables keep within their room."""
        numbers, ties = self.numbers, itertools.count()
        queue = sorted((-cell.loss, next(ties), cell) for cell in self._rows)
        while queue and (cell := heapq.heappop(queue)[2]).loss > least_loss:
            if cell.cut is None:
                continue
            sides = [np.vstack([cell.planes, sign * cell.cut]) for sign in (1, -1)]
            rows = [self._near(planes, self._rows[cell]) for planes in sides]
            halves = [self._part(*side, cell) for side in zip(sides, rows, strict=True)]
            numbers += sum(half.leaf.numbers for half in halves) - cell.leaf.numbers
            if numbers > most_numbers:
                return
            cell.halves = halves
            del self._rows[cell]
            self._rows |= zip(halves, rows, strict=True)
            for half in halves:
                heapq.heappush(queue, (-half.loss, next(ties), half))

    def update(self, nodes: Optima, most_numbers: int, least_loss: float | None = None) -> None:
        """Take other nodes, and fit again the cells whose loss they raise by `least_loss`, or all.

        The cuts stay, and so does every cell that serves the new nodes well.
        """
        numbers, waiting = self.numbers, [(self._root, self._take(nodes))]
        for part, rows in waiting:
            waiting += [(half, self._near(half.planes, rows)) for half in part.halves]
            if part.halves:
                continue
            self._rows[part], inside = rows, rows[self._inside(part.planes, rows)]
            if not (~nodes.rival[inside]).any():
                part.cut = None
                continue
            bound = part.leaf.judge(nodes[inside])[1].sum()
            part.is_mended &= bound <= part.bound + (least_loss or 0)
            if least_loss is None or bound > (1 + _STALE) * part.bound + least_loss:
                new = self._part(part.planes, rows, part)
                has_room = numbers + new.leaf.numbers - part.leaf.numbers <= most_numbers
                leaves = [part.leaf, *[new.leaf] * (has_room and new.leaf is not part.leaf)]
                tries = (self._mended(part.planes, rows, leaf) for leaf in leaves)
                leaf = min(tries, key=lambda each: each[1])[0]
                numbers += leaf.numbers - part.leaf.numbers
                part.leaf, part.loss, part.cut, part.is_mended = leaf, new.loss, new.cut, True
                part.bound = leaf.judge(nodes[inside])[1].sum()
            elif part.cut is not None and not _parts_evenly(nodes.y[inside], part.cut):
                part.cut = None

    def mend(self, least_loss: float) -> None:
        """Adjust the cells in which some node has more than `least_loss`. Their sizes stay."""
        for part, rows in self._rows.items():
            if part.is_mended:
                continue
            inside = self._nodes[rows[self._inside(part.planes, rows)]]
            if part.leaf.judge(inside)[1].max(initial=0) > least_loss:
                part.leaf, part.is_mended = self._mended(part.planes, rows, part.leaf)[0], True
                part.bound = min(part.bound, part.leaf.judge(inside)[1].sum())

    def _mended(self, planes: Array, rows: Indices, leaf: Leaf) -> tuple[Leaf, float]:
        """A leaf adjusted to these nodes, and the gravity of its loss."""
        y, rows = self._nodes.y[rows], self._worst_first(rows, leaf)[0]
        rows = rows[: _MENDED_NODES * self._fitted]
        nodes, share = self._nodes[rows], np.where(self._inside(planes, rows), 1, _OVERLAP_WEIGHT)
        nodes, axes = replace(nodes, weight=share * nodes.weight), (leaf.centre, leaf.whitening)
        cell = Cell(nodes, len(rows), self.degrees, anchored=_is_anchored(planes), axes=axes)
        basis, terms = monomials(y.shape[1], self.degrees[1]), leaf.laws.shape[1]
        back = basis.substitution(np.asarray(np.linalg.inv(leaf.whitening), np.float64))
        gates = np.vstack([np.zeros(basis.size), leaf.gates @ back.T])
        found = mended(cell, back[:terms, :terms] @ leaf.laws, gates)
        self.operations += _CELL_OPERATIONS + self._terms * _MENDED_OPERATIONS * len(rows)
        return _leaf(cell, found.laws, found.gates, y), found.gravity

    def _worst_first(self, rows: Indices, leaf: Leaf) -> tuple[Indices, Indices]:
        """The rows, with some of those that a leaf serves worst in front, and their pieces."""
        labels, loss = leaf.judge(self._nodes[rows])
        rest = np.ones(len(rows), dtype=bool)
        rest[np.argsort(-loss, kind="stable")[: int(_WORST_SHARE * self._fitted)]] = False
        order = np.argsort(rest, kind="stable")
        return rows[order], labels[order]

    def _take(self, nodes: Optima) -> Indices:
        """Make these the nodes, and tell the order in which cells take them."""
        self._nodes, self._points = nodes, np.vstack([nodes.y.T, -np.ones(len(nodes.y))])
        self.operations += _JUDGED_OPERATIONS * self._terms * len(nodes.y)
        return self._near(self._side, np.random.default_rng(0).permutation(len(nodes.y)))

    def _inside(self, planes: Array, rows: Indices) -> Mask:
        return np.asarray((planes @ self._points[:, rows] <= 0).all(axis=0))

    def _near(self, planes: Array, rows: Indices) -> Indices:
        """Those of the rows that lie within the planes, or a little beyond."""
        beyond = planes @ self._points[:, rows]
        within = beyond[:, (beyond <= 0).all(axis=0)]
        margin = _OVERLAP * within.std(axis=1, keepdims=True) if within.size else 0
        return np.asarray(rows[(beyond <= margin).all(axis=0)])

    def _part(self, planes: Array, rows: Indices, before: Part | None, price: float = 0.0) -> Part:
        """A cell, fitted from where the one before left off. A piece must save its `price`."""
        labels = np.zeros_like(rows)
        if before:
            rows, labels = self._worst_first(rows, before.leaf)
            price = _PIECE_PRICE * before.loss * min(self._fitted / len(rows), 1)
        nodes, anchored = self._nodes[rows], _is_anchored(planes)
        cell = Cell(nodes, self._fitted, self.degrees, anchored=anchored)
        pieces, inside = cell.fit(labels[: self._fitted], price), self._inside(planes, rows)
        real, least, cut = inside & ~nodes.rival, _LEAST_NODES_PER_TERM * self._terms, None
        if real.sum() > 2 * least and len(planes) < _MOST_DEPTH:
            direction = cell.steepest(pieces)
            cut = _cut(nodes.y[real], pieces.loss[real], direction, least, anchored=anchored)
        self.operations += _CELL_OPERATIONS + self._terms * (
            _FITTED_OPERATIONS * min(self._fitted, len(rows)) + _JUDGED_OPERATIONS * len(rows)
        )
        leaf, loss = _leaf(cell, pieces.laws, pieces.values, nodes.y), float(pieces.loss @ inside)
        # A sorting can go wrong, and a cut must not make a cell worse.
        if before and (old := float(before.leaf.judge(nodes)[1] @ inside)) < _MUCH_BETTER * loss:
            return Part(planes, before.leaf, old, old, cut)
        return Part(planes, leaf, loss, float(leaf.judge(nodes)[1] @ inside), cut)


def _is_anchored(planes: Array) -> bool:
    return bool((planes[:, -1] >= 0).all())


def _cut(y: Array, loss: Array, direction: Array, least: int, *, anchored: bool) -> Array | None:
    """A plane across `direction`, between the middle of the nodes and that of their loss."""
    normal = direction / np.linalg.norm(direction)
    along = y @ normal
    ordered, few = np.sort(along), max(len(along) // _MOST_UNEVEN, least)
    offset = (along.mean() + np.average(along, weights=loss + 1e-300)) / 2
    offset = np.clip(offset, ordered[few], ordered[-few - 1]) + 1e-9 * along.std()
    if anchored:
        offset = np.copysign(max(abs(offset), _CLEARANCE * along.std()), offset)
    plane = np.append(normal, offset)
    return plane if _parts_evenly(y, plane) else None


def _parts_evenly(y: Array, plane: Array) -> bool:
    """Whether each side keeps more nodes than there are states."""
    beyond = int((y @ plane[:-1] > plane[-1]).sum())
    return min(beyond, len(y) - beyond) >= len(plane)


def _leaf(cell: Cell, laws: Array, values: Array, y: Array) -> Leaf:
    """A cell's polynomials, out of the coordinates that they were fitted in."""
    change = monomials(y.shape[1], degrees_for(y.shape[1])[1]).substitution(cell.whitening)
    terms = laws.shape[1]
    return Leaf(
        centre=cell.centre,
        reach=_REACH * abs(y - cell.centre).max(axis=0) + 1e-9,
        laws=change[:terms, :terms] @ laws,
        gates=(values[1:] - values[0]) @ change.T,
        whitening=cell.whitening,
    )
