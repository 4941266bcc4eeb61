"""The arithmetic of one integrator stage, as assignments for the functions of plant.h.

Each value is computed in the outermost loop that it can be: once a call from the parameters
(`coefficient`), once a period from the input (`held`) and for each span of a stage (`staged`),
or at every stage (`saved`, when a later pass needs it again).
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from optihold.codegen.emit.c_printer import FENCE, Assignment
from optihold.codegen.integrators.integrator import Integrator
from optihold.codegen.ir.differentiation import Sparse, derivative_along, gradient, upper_hessian
from optihold.codegen.ir.graph import Level, Node, ancestors
from optihold.codegen.ir.model import Model
from optihold.codegen.ir.rounding import term_sizes
from optihold.codegen.ir.sensitivity import (
    both_triangles,
    changing_entries,
    congruence,
    differentiate,
    steady_angles,
)

# Past this many products a stage, loops replace straight-line code, which would compile slowly.
_LONGEST_STRAIGHT_LINE = 6000
# Up to this many entries, the sensitivities stay in registers while the curvature is summed.
_FEW_ENTRIES = 24


@dataclass(frozen=True)
class Column:
    """The changing entries of one column of dx/dz. The curvature reads the first `kept` rows."""

    index: int
    rows: Sequence[int]
    kept: int
    advance: Sequence[Assignment]


@dataclass(frozen=True)
class Expansion:
    """A function of z with the nonzeros of its gradient, and of both triangles of its Hessian."""

    value: Node
    slopes: dict[int, Node]
    hessian: Sparse


class Stage:
    """What is computed at a stage, and which values are passed from one function to another.

    A small or medium plant has straight-line code for each of its `columns`. A `looped` one has
    only the nonzeros of f_z and f_zz, for the loops of dense.h.
    """

    def __init__(self, model: Model, integrator: Integrator) -> None:
        self._graph = graph = model.graph
        n = len(model.states)
        self._size = n + len(model.inputs)
        self._width = -(-self._size // 3) * 3  # WIDTH in dense.h

        span = graph.variable("span", Level.STAGE)
        costate = self._argument("costate", n)
        derivatives = differentiate(model, [span * entry for entry in costate])
        self.rate = assign("rate", derivatives.rate)
        self.jacobian = {place: span * d for place, d in sorted(derivatives.jacobian.items())}
        self.jacobian_entries = assign("J", self.jacobian.values())
        self.curvature = both_triangles(derivatives.curvature)

        entries = changing_entries(self.jacobian) or [(0, 0)]
        if model.discrete:  # Its derivative starts from nothing, and not from (I 0).
            entries = sorted({*entries, *((i, i) for i in range(n))})
        self.looped = (
            integrator.implicit or self._straight_line_products(entries) > _LONGEST_STRAIGHT_LINE
        )
        self.columns = [] if self.looped else self._columns(entries)
        places = [(i, column.index) for column in self.columns for i in column.rows]
        self.places = [i * self._width + j for i, j in places]
        if self.looped:
            self.halved: list[int] = []
            self.add_curvature = assign("W", self.curvature.values())
        else:
            self.add_curvature = self._add_curvature(derivatives.curvature, places)

        earlier = self._argument("earlier", n)
        for (i, j), entry in self.jacobian.items():
            if j < n and not integrator.implicit:
                earlier[j] = earlier[j] + entry * costate[i]
        self.pull_back = [(f"earlier[{j}]", e) for j, e in enumerate(earlier) if e.args]
        self.cost, self.cost_hessian = _running_cost(model)
        z = (*model.states, *model.inputs)
        self.constraints = [_expansion(g, z) for g in model.constraints]
        self.algebraic, self.divisors = _algebraic(model), self._divisors(model)
        self._schedule(model, integrator.rotates_angles and not model.algebraic)

    def _argument(self, name: str, count: int) -> list[Node]:
        """Leaves for an array that changes faster than anything that is kept."""
        return [self._graph.variable(f"{name}[{i}]", Level.COSTATE) for i in range(count)]

    def _divisors(self, model: Model) -> list[Assignment]:
        """A DAE's, and how they change along a step of its roots."""
        if not (algebraic := model.algebraic):
            return []
        step = dict(zip(algebraic.roots, self._argument("step", len(algebraic.roots)), strict=True))
        changes = [derivative_along(divisor, step) for divisor in algebraic.divisors]
        return [*assign("divisor", algebraic.divisors), *assign("change", changes)]

    def _straight_line_products(self, entries: Sequence[tuple[int, int]]) -> int:
        lengths = [1] * self._size
        for i, _ in entries:
            lengths[i] += 1
        curved = {i for i, _ in self.curvature}
        products = sum(lengths[j] for _, j in (*self.jacobian, *self.curvature))
        return products + sum(lengths[i] ** 2 // 2 for i in curved)

    def _columns(self, entries: Sequence[tuple[int, int]]) -> list[Column]:
        curved = {i for i, _ in self.curvature}
        columns = []
        for j in sorted({j for _, j in entries}):
            rows = sorted((i for i, k in entries if k == j), key=lambda i: i not in curved)
            Z = {j: self._graph.one} | dict(zip(rows, self._argument("y", len(rows)), strict=True))
            advanced = dict(zip(rows, self._argument("base", len(rows)), strict=True))
            # The term that does not wait for the stage before goes first.
            for (i, k), entry in sorted(self.jacobian.items(), key=lambda item: item[0][1] != j):
                if k in Z:
                    advanced[i] = advanced[i] + entry * Z[k]
            kept = len(curved.intersection(rows))
            columns.append(Column(j, rows, kept, assign("next", advanced.values())))
        return columns

    def _add_curvature(self, upper: Sparse, places: Sequence[tuple[int, int]]) -> list[Assignment]:
        Z = [{i: self._graph.one} for i in range(self._size)]
        for (i, j), entry in zip(places, self._argument("S", len(places)), strict=True):
            Z[i][j] = entry
        groups, halved = congruence(upper, Z)
        summed = {place for group in groups for place in group}
        self.halved = sorted(a * self._width + b for a, b in summed if halved and a == b)
        if len(places) <= _FEW_ENTRIES:
            merged: dict[tuple[int, int], list[Node]] = {}
            for group in groups:
                for place, terms in group.items():
                    merged.setdefault(place, []).extend(terms)
            groups = [merged]
        assignments = []
        for group in groups:
            for (a, b), terms in group.items():
                name = f"H[{a * self._width + b}]"
                assignments.append((name, sum(terms, self._graph.variable(name, Level.COSTATE))))
            assignments.append((FENCE, self._graph.zero))
        return assignments[:-1]

    def _schedule(self, model: Model, rotates_angles: bool) -> None:
        first = [*_nodes(self.rate), *self.jacobian.values()]
        advance = [assignment for column in self.columns for assignment in column.advance]
        later = _nodes([*advance, *self.jacobian_entries, *self.pull_back, *self.add_curvature])
        self.turns = steady_angles(model, _nodes(self.rate), first) if rotates_angles else {}
        forward = _at_level(Level.STATE, first) | set(model.states)
        self.saved = _frontier(later, forward, "saved")
        outputs = [*first, *later, *self.turns.values()]
        self.staged = _frontier(outputs, _at_level(Level.STAGE, outputs), "staged")
        self.held = _frontier(outputs, _at_level(Level.INPUT, outputs), "held")
        outputs += _nodes([*self.algebraic, *self.divisors])
        outputs += _nodes([*self.cost, *assign("entry", self.cost_hessian.values())])
        for g in self.constraints:
            outputs += [g.value, *g.slopes.values(), *g.hessian.values()]
        self.coefficients = _frontier(outputs, _at_level(Level.PARAMETER, outputs), "coefficient")


def assign(array: str, nodes: Iterable[Node]) -> list[Assignment]:
    return [(f"{array}[{i}]", node) for i, node in enumerate(nodes)]


def _nodes(assignments: Iterable[Assignment]) -> list[Node]:
    return [node for _, node in assignments]


def _expansion(value: Node, z: Sequence[Node]) -> Expansion:
    slopes = gradient([(value, value.graph.one)], z)
    nonzero = {j: slope for j, slope in enumerate(slopes) if not slope.is_zero}
    return Expansion(value, nonzero, both_triangles(upper_hessian(slopes, z)))


def _running_cost(model: Model) -> tuple[list[Assignment], Sparse]:
    if model.running_cost is None:
        return [], {}
    z = (*model.states, *model.inputs)
    cost = _expansion(model.running_cost, z)
    slopes = (cost.slopes.get(j, model.graph.zero) for j in range(len(z)))
    return [("*value", cost.value), *assign("slope", slopes)], cost.hessian


def _algebraic(model: Model) -> list[Assignment]:
    if not (algebraic := model.algebraic):
        return []
    g, count = algebraic.residuals, len(algebraic.roots)
    slopes = [(f"g_z[{i * count + j}]", slope) for (i, j), slope in algebraic.slopes.items()]
    return [*assign("g", g), *assign("size", term_sizes(g)), *slopes]


def _at_level(level: Level, outputs: Sequence[Node]) -> set[Node]:
    return {node for node in ancestors(outputs) if node.level == level}


def _frontier(outputs: Sequence[Node], available: set[Node], array: str) -> dict[Node, str]:
    """A slot in `array` for each available node that the outputs read directly."""
    # A sign is free to apply again, and leaving it out lets ±value share a slot.
    storable = {node for node in available if node.op != "neg"}
    needed = [node for node in ancestors(outputs, storable.__contains__) if node in storable]
    return {node: name for name, node in assign(array, needed)}
