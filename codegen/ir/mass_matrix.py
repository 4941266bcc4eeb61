"""Solving with the mass matrix by Gaussian elimination on graph nodes, hence numerically in C."""

from collections.abc import Sequence

from optihold.codegen.ir.graph import Node
from optihold.codegen.ir.model import Model

Matrix = Sequence[Sequence[Node]]

# A pivot this small beside the terms that it was summed from is rounding noise.
_SINGULAR = 1e-14


def solve(model: Model, columns: Matrix) -> list[list[Node]]:
    """mass⁻¹ times each column. Where the matrix is singular, the result is not finite."""
    assert model.mass is not None
    graph, n = model.graph, len(model.mass)
    rows = [[*model.mass[i], *(column[i] for column in columns)] for i in range(n)]
    sizes = [[graph.apply("abs", entry) for entry in row[:n]] for row in rows]
    reciprocals = []
    for k in range(n):
        _raise_largest_pivot(rows, sizes, k)
        pivot = rows[k][k]
        sign = graph.apply("sign", pivot)
        reciprocals.append(sign / graph.apply("positive", sign * pivot, _SINGULAR * sizes[k][k]))
        for i in range(k + 1, n):
            factor = rows[i][k] * reciprocals[k]
            for j in range(k + 1, len(rows[i])):
                rows[i][j] = rows[i][j] - factor * rows[k][j]

    solutions = []
    for j in range(n, n + len(columns)):
        unknowns: list[Node] = []
        for k in reversed(range(n)):
            rest = rows[k][j] - graph.dot(rows[k][k + 1 : n], unknowns)
            unknowns.insert(0, rest * reciprocals[k])
        solutions.append(unknowns)
    return solutions


def _raise_largest_pivot(rows: list[list[Node]], sizes: list[list[Node]], k: int) -> None:
    """Partial pivoting, which each lane decides for itself."""
    graph = rows[k][k].graph
    for i in range(k + 1, len(rows)):
        if rows[i][k].is_zero:
            continue
        swap = graph.apply("less", graph.apply("abs", rows[k][k]), graph.apply("abs", rows[i][k]))
        if rows[k][k].is_zero:
            swap = graph.one
        for table in (rows, sizes):
            pairs = list(zip(table[k], table[i], strict=True))
            table[k] = [_choose(swap, lower, upper) for upper, lower in pairs]
            table[i] = [_choose(swap, upper, lower) for upper, lower in pairs]


def _choose(swap: Node, a: Node, b: Node) -> Node:
    """Both rows are finite, so this is no branch whose zero should hide a singular pivot's NaN."""
    if swap.is_constant or a is b:
        return swap.graph.select(swap, a, b)
    return swap.graph.apply("exchange", swap, a, b)
