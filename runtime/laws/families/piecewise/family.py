"""Planes cut the states into cells. In each cell, the branch of least value gives the law.

A cell has a polynomial law, a *piece*, for each branch of optima that passes through it. Each piece
after the first has a *gate*: its value function less the first's. The law jumps where values tie.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np

from optihold import limits
from optihold.base.arrays import Array, as_count
from optihold.runtime.laws.c_text import Printer
from optihold.runtime.laws.families.correction import Correction
from optihold.runtime.laws.families.fit_data import LEAST_NODES, FitData, Frame, Indices
from optihold.runtime.laws.families.piecewise.monomials import monomial_count, monomials
from optihold.runtime.laws.families.piecewise.tree import Tree, degrees_for, leaf_numbers
from optihold.runtime.laws.json_values import WRONG_FILE, Data, read_array

# Nodes that `fit` draws for each number that it may store. More fit more surely, and slowly.
_NODES_PER_NUMBER = 6
# Measured operations: to find a cell, for a term of a polynomial, and to fit a stored number.
_CELL_OPERATIONS, _TERM_OPERATIONS, _FIT_OPERATIONS = 400, 8, 4e5
# The highest degree that a file may state.
_MOST_DEGREE = 8
_FOLDER = Path(__file__).parent


@dataclass(frozen=True, eq=False)
class Piecewise(Correction):
    """Its size counts the numbers in its tables. Polynomials are in clip(y - centre, ±reach).

    Attributes:
        degrees: of the laws, and of the gates.
        mirror: where `y @ mirror > 0`, the correction is minus that at -y. It may be zero.
        planes: for each cut, a normal and then an offset.
        children: where each cut leads, up to its plane and beyond it: to a later cut, or to the
            cell with this number less that of the cuts.
        first: the number of each cell's first piece, and at last that of all pieces.
        laws, gates: coefficients of shapes (pieces, terms, outputs) and (pieces - cells, terms).
    """

    family: ClassVar[str] = "piecewise"
    least_capacity: ClassVar[int] = 100
    degrees: tuple[int, int]
    mirror: Array
    planes: Array
    children: Indices
    centres: Array
    reach: Array
    first: Indices
    laws: Array
    gates: Array

    @classmethod
    def capacities(cls, n: int) -> list[int]:
        return []  # It has a search of its own, in runtime/design/branches.

    @classmethod
    def call_operations(cls, size: int, n: int, outputs: int) -> float:
        return _CELL_OPERATIONS + _TERM_OPERATIONS * outputs * monomial_count(n, degrees_for(n)[1])

    @classmethod
    def fit_operations(cls, size: int, n: int, outputs: int) -> float:
        return _FIT_OPERATIONS * size

    @property
    def size(self) -> int:
        return self.laws.size + self.gates.size + leaf_numbers(*self.centres.shape)

    @property
    def width(self) -> int:
        return int(self.laws[0].size)

    @property
    def summary(self) -> str:
        return f"piecewise polynomial ({len(self.laws)} pieces in {len(self.centres)} cells)"

    @classmethod
    def fit(cls, data: FitData, capacity: int) -> Self:
        frame = data.scaled_frame
        tree = Tree(
            data.optima(max(_NODES_PER_NUMBER * capacity, LEAST_NODES), frame),
            capacity,
            np.zeros(data.n),
        )
        tree.grow(capacity)
        return cls.of(tree, frame)

    @classmethod
    def of(cls, tree: Tree, frame: Frame) -> Self:
        """A tree as it stands."""
        parts = tree.parts()
        cuts, cells = [it for it in parts if it.halves], [it for it in parts if not it.halves]
        place = {part: i for i, part in enumerate(cuts + cells)}
        children = np.array([place[half] for it in cuts for half in it.halves], dtype=np.intp)
        leaves = [cell.leaf for cell in cells]
        return cls(
            frame,
            tree.degrees,
            tree.mirror,
            planes=np.reshape([it.halves[0].planes[-1] for it in cuts], (-1, len(frame.low) + 1)),
            children=children.reshape(-1, 2),
            centres=np.array([leaf.centre for leaf in leaves]),
            reach=np.array([leaf.reach for leaf in leaves]),
            first=np.cumsum([0] + [len(leaf.laws) for leaf in leaves]),
            laws=np.vstack([leaf.laws for leaf in leaves]),
            gates=np.vstack([leaf.gates for leaf in leaves]),
        )

    def _evaluate(self, y: Array) -> Array:
        sign = np.where(y @ self.mirror > 0, -1.0, 1.0)[:, None]
        y = sign * y
        cell = self._cells(y)
        offsets = np.minimum(
            np.maximum(y - self.centres[cell], -self.reach[cell]), self.reach[cell]
        )
        terms = monomials(y.shape[1], max(self.degrees)).values(offsets)
        piece, lowest = self.first[cell], np.zeros(len(y))
        rows, other, end = np.arange(len(y)), piece + 1, self.first[cell + 1]
        while (rows := rows[other[rows] < end[rows]]).size:
            gates = self.gates[other[rows] - cell[rows] - 1]
            value = np.einsum("kt,kt->k", terms[rows, : gates.shape[1]], gates)
            better = rows[value < lowest[rows]]
            piece[better], lowest[rows] = other[better], np.minimum(value, lowest[rows])
            other += 1
        laws = self.laws[piece]
        return np.asarray(sign * np.einsum("kt,kto->ko", terms[:, : laws.shape[1]], laws))

    def _cells(self, y: Array) -> Indices:
        place, rows = np.zeros(len(y), dtype=np.intp), np.arange(len(y))
        while (rows := rows[place[rows] < len(self.planes)]).size:
            cuts = place[rows]
            planes = self.planes.take(cuts, axis=0)
            beyond = np.einsum("ki,ki->k", y.take(rows, axis=0), planes[:, :-1]) > planes[:, -1]
            place[rows] = self.children.take(2 * cuts + beyond)
        return place - len(self.planes)

    def encode(self) -> dict[str, Any]:
        return {
            "law_degree": self.degrees[0],
            "gate_degree": self.degrees[1],
            "mirror": self.mirror,
            "planes": self.planes,
            "children": self.children,
            "centres": self.centres,
            "reach": self.reach,
            "first": self.first,
            "laws": self.laws,
            "gates": self.gates,
        }

    @classmethod
    def decode(cls, stored: Data, frame: Frame, n: int, outputs: int) -> Self:
        degrees = (
            as_count(stored["law_degree"], "law_degree"),
            as_count(stored["gate_degree"], "gate_degree"),
        )
        limits.check_limit("The degree", max(degrees), _MOST_DEGREE, WRONG_FILE)
        law_terms, gate_terms = (monomial_count(n, degree) for degree in degrees)
        most = max(law_terms, gate_terms)
        limits.check_limit("The basis size", most, limits.MAX_BASIS_SIZE, WRONG_FILE)
        cells = as_count(len(stored["centres"]), "the number of cells")
        children, first = (
            read_array(stored, "children", cells - 1, 2),
            read_array(stored, "first", cells + 1),
        )
        onward = (children > np.arange(cells - 1)[:, None]).all()
        if not onward or not np.array_equal(
            np.sort(children, axis=None), np.arange(1, 2 * cells - 1)
        ):
            raise ValueError("children is not a tree")
        pieces = len(stored["laws"])
        if (first[0], first[-1]) != (0, pieces) or (first % 1).any() or np.diff(first).min() < 1:
            raise ValueError("first does not share out the pieces")
        reach = read_array(stored, "reach", cells, n)
        if reach.min() < 0:
            raise ValueError("reach holds a negative number")
        return cls(
            frame,
            degrees,
            mirror=read_array(stored, "mirror", n),
            planes=read_array(stored, "planes", cells - 1, n + 1),
            children=children.astype(np.intp),
            centres=read_array(stored, "centres", cells, n),
            reach=reach,
            first=first.astype(np.intp),
            laws=read_array(stored, "laws", pieces, law_terms, outputs),
            gates=read_array(stored, "gates", pieces - cells, gate_terms),
        )

    def c_source(self, printer: Printer) -> str:
        basis = monomials(self.centres.shape[1], max(self.degrees))
        tables: dict[str, Any] = {"centres": self.centres, "reach": self.reach, "laws": self.laws}
        tables |= {"parent": basis.parent, "axis": basis.axis}
        sizes = {"cuts": len(self.planes), "gate_terms": self.gates.shape[1]}
        # C has no empty arrays, so a law of one cell, or with no gates, leaves that code out.
        reflect = find = choose = ""
        if self.mirror.any():
            tables |= {"mirror": self.mirror}
            reflect = printer.fill(_FOLDER / "mirror.c")
        if len(self.planes):
            tables |= {"planes": self.planes, "children": self.children}
            find = printer.fill(_FOLDER / "find_cell.c", **sizes)
        if len(self.gates):
            tables |= {"first": self.first, "gates": self.gates}
            choose = printer.fill(_FOLDER / "choose_piece.c", **sizes)
        code = printer.fill(
            _FOLDER / "piecewise.c",
            find=reflect + find,
            choose=choose or "    piece = cell;\n",
            terms=basis.size,
            law_terms=self.laws.shape[1],
        )
        return "\n".join([*printer.tables(**tables), code])
