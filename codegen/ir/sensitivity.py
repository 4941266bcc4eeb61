"""The right-hand sides of the sensitivity equations, as sparse matrices of graph nodes."""

from collections.abc import Sequence
from dataclasses import dataclass

from optihold.codegen.ir import mass_matrix
from optihold.codegen.ir.differentiation import Sparse, gradient, jacobian, upper_hessian
from optihold.codegen.ir.graph import Level, Node, ancestors
from optihold.codegen.ir.model import Model

_AFFINE = ("variable", "add", "sub", "mul", "neg")


@dataclass(frozen=True)
class Derivatives:
    """dx/dt = f(z) with z = (x, u): f, f_z, and the upper triangle of Σ weights[i] · f[i]_zz."""

    rate: Sequence[Node]
    jacobian: Sparse
    curvature: Sparse


def differentiate(model: Model, weights: Sequence[Node]) -> Derivatives:
    z = (*model.states, *model.inputs)
    if model.mass is not None:
        return _differentiate_implicitly(model, model.mass, weights)
    first = jacobian(model.forcing, z)
    slopes = gradient(list(zip(model.forcing, weights, strict=True)), z)
    return Derivatives(model.forcing, first, upper_hessian(slopes, z))


def _differentiate_implicitly(
    model: Model, mass: mass_matrix.Matrix, weights: Sequence[Node]
) -> Derivatives:
    """Differentiate r(z, a) = forcing − mass·a = 0, which is far shorter than its solution a(z).

    With mass'·μ = weights: a_z = mass⁻¹ r_z, and the curvature is (μ·r)_zz + C a_z + (C a_z)',
    where C = (μ·r)_za.
    """
    graph, z, n = model.graph, (*model.states, *model.inputs), len(mass)
    units = [[graph.node(i == j) for i in range(n)] for j in range(n)]
    rate, *inverse_columns = mass_matrix.solve(model, [model.forcing, *units])
    held_rate = [graph.apply("frozen", entry) for entry in rate]
    residual = [f - graph.dot(row, held_rate) for f, row in zip(model.forcing, mass, strict=True)]

    first: Sparse = {}
    for (k, j), entry in jacobian(residual, z).items():
        for i, factor in enumerate(inverse_columns[k]):
            _accumulate(first, (i, j), factor * entry)

    multipliers = [graph.apply("frozen", graph.dot(column, weights)) for column in inverse_columns]
    slopes = gradient(list(zip(residual, multipliers, strict=True)), z)
    curvature = upper_hessian(slopes, z)
    distinct = list(dict.fromkeys(held_rate))  # Equal rates are one node, to be counted once.
    for (a, k), coupling in jacobian(slopes, distinct).items():
        i = held_rate.index(distinct[k])
        for b in range(len(z)):
            term = coupling * first.get((i, b), graph.zero)
            _accumulate(curvature, (min(a, b), max(a, b)), 2 * term if a == b else term)
    return Derivatives(rate, first, curvature)


def _accumulate(matrix: Sparse, place: tuple[int, int], term: Node) -> None:
    total = matrix.pop(place, term.graph.zero) + term
    if not total.is_zero:
        matrix[place] = total


def changing_entries(first: Sparse) -> list[tuple[int, int]]:
    """The entries of dx/dz that ever leave their starting value (I 0): paths in f_z's pattern."""
    driven: dict[int, list[int]] = {}
    for i, j in first:
        driven.setdefault(j, []).append(i)
    entries = []
    for j, direct in driven.items():
        reached, pending = set(direct), list(direct)
        while pending:
            fresh = set(driven.get(pending.pop(), ())) - reached
            reached |= fresh
            pending += fresh
        entries += [(i, j) for i in reached]
    return sorted(entries)


def steady_angles(model: Model, rate: Sequence[Node], outputs: Sequence[Node]) -> dict[Node, Node]:
    """The outputs' angles that turn at a constant rate under a held input, with those rates."""
    angles = {}
    for node in ancestors(outputs):
        if node.op not in ("sin", "cos") or node.level != Level.STATE:
            continue
        angle = node.args[0]
        if any(part.op not in _AFFINE for part in ancestors([angle]) if part.level == Level.STATE):
            continue
        speed = model.graph.dot(gradient([(angle, model.graph.one)], model.states), rate)
        if speed.level < Level.STATE and not speed.is_zero:
            angles[angle] = speed
    return angles


def congruence(
    curvature: Sparse, Z: Sequence[dict[int, Node]]
) -> tuple[list[dict[tuple[int, int], list[Node]]], bool]:
    """The terms that make up the upper triangle of Z' W Z, grouped by the column of W Z they use.

    `curvature` is W's upper triangle. Either W Z is formed whole, or W = L + L' with L on as few
    rows as possible and only L Z is formed. Which takes fewer products depends on the pattern.
    The flag tells of the second way, whose terms give only half of each diagonal entry.
    """
    forms = [(both_triangles(curvature), False), (_half_on_few_rows(curvature, Z), True)]
    matrix, mirrored = min(forms, key=lambda form: _products(form[0], form[1], Z))
    product: Sparse = {}
    for (r, s), entry in sorted(matrix.items()):
        for b, factor in Z[s].items():
            _accumulate(product, (b, r), entry * factor)
    groups: dict[int, dict[tuple[int, int], list[Node]]] = {}
    for (b, r), entry in sorted(product.items()):
        for a, factor in Z[r].items():
            if a <= b or mirrored:
                place = min(a, b), max(a, b)
                groups.setdefault(b, {}).setdefault(place, []).append(factor * entry)
    return list(groups.values()), mirrored


def both_triangles(upper: Sparse) -> Sparse:
    return dict(sorted((upper | {(j, i): entry for (i, j), entry in upper.items()}).items()))


def _half_on_few_rows(curvature: Sparse, Z: Sequence[dict[int, Node]]) -> Sparse:
    """L with L + L' = W, greedily on the rows that cover most entries for their length in Z."""
    left, half = dict(curvature), {}
    while left:
        rows = sorted({i for place in left for i in place})
        row = max(rows, key=lambda r: sum(r in place for place in left) / len(Z[r]))
        for i, j in [place for place in left if row in place]:
            entry = left.pop((i, j))
            half[row, i + j - row] = 0.5 * entry if i == j else entry
    return half


def _products(matrix: Sparse, mirrored: bool, Z: Sequence[dict[int, Node]]) -> int:
    filled = {(r, b) for r, s in matrix for b in Z[s]}
    outer = sum(a <= b or mirrored for r, b in filled for a in Z[r])
    return sum(len(Z[s]) for _, s in matrix) + outer
