"""Solving with the mass matrix by Gaussian elimination on graph nodes, hence numerically in C."""

from collections.abc import Sequence

import numpy as np

from optihold.codegen.graph import Node, evaluate
from optihold.codegen.model import Model

Matrix = Sequence[Sequence[Node]]

# A pivot this small beside the terms that it was summed from is rounding noise.
_SINGULAR = 1e-14
_PROBES = 12


def solve(model: Model, columns: Matrix) -> list[list[Node]]:
    """mass⁻¹ times each column. Where the matrix is singular, the result is not finite."""
    assert model.mass is not None
    graph, n = model.graph, len(model.mass)
    signs = _definite_signs(model, model.mass)
    rows = [[*model.mass[i], *(column[i] for column in columns)] for i in range(n)]
    sizes = [[graph.apply("abs", entry) for entry in row[:n]] for row in rows]
    reciprocals = []
    for k in range(n):
        if signs is None:
            _raise_largest_pivot(rows, sizes, k)
        pivot = rows[k][k]
        sign = graph.apply("sign", pivot) if signs is None else graph.node(signs[k])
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


def _definite_signs(model: Model, mass: Matrix) -> list[float] | None:
    """Row signs that make the matrix symmetric positive definite at every probe, if any do.

    Such a matrix, as in mechanics, needs no pivoting. Should it lose definiteness somewhere after
    all, a pivot changes sign and gives NaN, never a wrong number.
    """
    random = np.random.default_rng(0)
    n = len(mass)
    signs = None
    for _ in range(_PROBES):
        point = {leaf: 3 * random.standard_normal() for leaf in (*model.states, *model.inputs)}
        point |= {leaf: random.uniform(0.5, 1.5) for leaf in model.parameters}
        matrix = np.reshape(evaluate([entry for row in mass for entry in row], point), (n, n))
        if not np.isfinite(matrix).all():
            return None
        signs = np.sign(np.diag(matrix)) if signs is None else signs
        matrix = signs[:, None] * matrix
        if not np.allclose(matrix, matrix.T, rtol=1e-9, atol=1e-12 * np.abs(matrix).max()):
            return None
        if np.linalg.eigvalsh(matrix)[0] <= 0:
            return None
    return None if signs is None else [float(sign) for sign in signs]
