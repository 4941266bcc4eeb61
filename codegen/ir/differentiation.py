"""Sparse forward and reverse differentiation of the graph.

A "frozen" node is a leaf here: a value held fixed, as implicit differentiation needs.
"""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from operator import or_

from optihold.codegen.ir.graph import Node, TableRead, ancestors

Sparse = dict[tuple[int, int], Node]

# A mode is tried if it has up to this many terms, or this many times the other's. Trying takes
# time, and terms that fold away can make the longer one win.
_ALWAYS_TRIED, _DEARER = 50_000, 4

_FLAT = frozenset({"less", "less_equal", "equal", "both", "either", "invert", "sign", "floor"})


def _is_flat(node: Node) -> bool:
    """Whether no change passes through it."""
    return node.op in _FLAT or node.op in ("frozen", "neighbour") or isinstance(node.op, TableRead)


def _call(op: str, *args: Node) -> Node:
    return args[0].graph.apply(op, *args)


def _gaussian(a: Node) -> Node:
    return 2 / math.sqrt(math.pi) * _call("exp", -(a * a))


def _power_partials(y: Node, a: Node, b: Node) -> tuple[Node, Node]:
    by_exponent = a.graph.select(a.graph.apply("equal", y, 0.0), 0.0, y * _call("log", a))
    return b * _call("pow", a, b - 1), by_exponent


def _fixed_power_partials(y: Node, a: Node, b: Node) -> tuple[Node, Node]:
    """The exponent stops at 0, so that whole powers have every derivative at a = 0."""
    lower = _call("exchange", _call("equal", b, a.graph.zero), b, b - 1)
    return b * _call("power", a, lower), _power_partials(y, a, b)[1]


# The partial derivatives of y = op(a) or y = op(a, b).
_PARTIALS: dict[str, Callable[..., tuple[Node | float, ...]]] = {
    "add": lambda y, a, b: (1, 1),
    "sub": lambda y, a, b: (1, -1),
    "mul": lambda y, a, b: (b, a),
    "gated_mul": lambda y, a, b: (b, a),
    "div": lambda y, a, b: (1 / b, -y / b),
    "neg": lambda y, a: (-1,),
    "abs": lambda y, a: (_call("sign", a),),
    "mod": lambda y, a, b: (1, -_call("floor", (a - y) / b + 0.5)),
    "sqrt": lambda y, a: (0.5 / y,),
    "pow": _power_partials,
    "power": _fixed_power_partials,
    "exp": lambda y, a: (y,),
    "log": lambda y, a: (1 / a,),
    "sin": lambda y, a: (_call("cos", a),),
    "cos": lambda y, a: (-_call("sin", a),),
    "asin": lambda y, a: (1 / _call("sqrt", (1 - a) * (1 + a)),),
    "acos": lambda y, a: (-1 / _call("sqrt", (1 - a) * (1 + a)),),
    "atan": lambda y, a: (1 / (1 + a * a),),
    "atan2": lambda y, a, b: (b / (a * a + b * b), -a / (a * a + b * b)),
    "sinh": lambda y, a: (_call("cosh", a),),
    "cosh": lambda y, a: (_call("sinh", a),),
    "tanh": lambda y, a: (_call("sech2", a),),  # 1 - y² would lose its digits for large a.
    "sech2": lambda y, a: (-2 * y * _call("tanh", a),),
    "asinh": lambda y, a: (1 / _call("sqrt", a * a + 1),),
    "acosh": lambda y, a: (1 / _call("sqrt", (a - 1) * (a + 1)),),
    "atanh": lambda y, a: (1 / ((1 - a) * (1 + a)),),
    "erf": lambda y, a: (_gaussian(a),),
    "erfc": lambda y, a: (-_gaussian(a),),
}


def _links(node: Node) -> list[tuple[Node, Callable[[Node], Node]]]:
    """Each argument, with the linear map between its change and the node's."""
    graph = node.graph
    if node.op == "select":
        condition, a, b = node.args
        return [
            (a, lambda change: graph.select(condition, change, 0.0)),
            (b, lambda change: graph.select(condition, 0.0, change)),
        ]
    if node.op == "sloped":
        return [(node.args[1], lambda change: change)]
    if node.op == "exchange":  # Only between constants, outside the mass matrix's solve.
        return []
    if node.op == "mul" and node.args[0] is node.args[1]:
        return [(node.args[0], (2 * node.args[0]).__mul__)]
    partials = _PARTIALS[node.op](node, *node.args)
    return [(a, graph.node(d).__mul__) for a, d in zip(node.args, partials, strict=True)]


def _active(outputs: Sequence[Node], variables: Sequence[Node]) -> list[Node]:
    """The operations through which the outputs depend on the variables, in order."""
    moving = set(variables)
    path = []
    for node in ancestors(outputs, _is_flat):
        if not _is_flat(node) and not moving.isdisjoint(node.args):
            moving.add(node)
            path.append(node)
    return path


def gradient(seeds: Sequence[tuple[Node, Node]], variables: Sequence[Node]) -> list[Node]:
    """Σ weight · ∇output over the (output, weight) seeds, in reverse mode."""
    graph = variables[0].graph
    adjoint: dict[Node, Node] = {}
    for output, weight in seeds:
        adjoint[output] = adjoint.get(output, graph.zero) + weight
    path = _active(list(adjoint), variables)
    moving = {*path, *variables}
    for node in reversed(path):
        if node in adjoint:
            for arg, link in _links(node):
                if arg in moving:
                    adjoint[arg] = adjoint.get(arg, graph.zero) + link(adjoint[node])
    return [adjoint.get(variable, graph.zero) for variable in variables]


def derivative_along(output: Node, changes: dict[Node, Node]) -> Node:
    """How the output changes when nodes change as given. `changes` keeps what is found."""

    def is_leaf(node: Node) -> bool:
        return node in changes or not node.args or _is_flat(node)

    graph = output.graph
    for node in ancestors([output], is_leaf):
        if is_leaf(node) or all(changes[arg].is_zero for arg in node.args):
            changes.setdefault(node, graph.zero)
        else:
            changes[node] = graph.sum(link(changes[arg]) for arg, link in _links(node))
    return changes[output]


def forward_jacobian(outputs: Sequence[Node], variables: Sequence[Node]) -> Sparse:
    """The nonzero ∂outputs[i]/∂variables[j], in forward mode."""
    graph = variables[0].graph
    tangents = {variable: {j: graph.one} for j, variable in enumerate(variables)}
    for node in _active(outputs, variables):
        tangent = tangents[node] = {}
        for arg, link in _links(node):
            for j, change in tangents.get(arg, {}).items():
                tangent[j] = tangent.get(j, graph.zero) + link(change)
    return {
        (i, j): entry
        for i, output in enumerate(outputs)
        for j, entry in sorted(tangents.get(output, {}).items())
        if not entry.is_zero
    }


def reverse_jacobian(outputs: Sequence[Node], variables: Sequence[Node]) -> Sparse:
    """The nonzero ∂outputs[i]/∂variables[j], one reverse sweep a row."""
    return {
        (i, j): entry
        for i, output in enumerate(outputs)
        for j, entry in enumerate(gradient([(output, output.graph.one)], variables))
        if not entry.is_zero
    }


def _modes(
    outputs: Sequence[Node], variables: Sequence[Node]
) -> list[Callable[[Sequence[Node], Sequence[Node]], Sparse]]:
    """Both modes, unless one would plainly take far longer even to try."""
    path = _active(outputs, variables)
    read = {variable: 1 << j for j, variable in enumerate(variables)}
    feeds = {output: 1 << i for i, output in enumerate(outputs)}
    for node in path:
        read[node] = reduce(or_, (read.get(arg, 0) for arg in node.args))
    for node in reversed(path):
        for arg in node.args:
            feeds[arg] = feeds.get(arg, 0) | feeds.get(node, 0)
    forward, reverse = (sum(bits.get(n, 0).bit_count() for n in path) for bits in (read, feeds))
    most = max(_ALWAYS_TRIED, _DEARER * min(forward, reverse))
    sizes = ((forward_jacobian, forward), (reverse_jacobian, reverse))
    return [mode for mode, size in sizes if size <= most]


def jacobian(outputs: Sequence[Node], variables: Sequence[Node]) -> Sparse:
    """The Jacobian by whichever mode takes fewer operations."""
    return min(
        (mode(outputs, variables) for mode in _modes(outputs, variables)),
        key=lambda entries: len(ancestors([*outputs, *entries.values()])),
    )


def upper_hessian(slopes: Sequence[Node], variables: Sequence[Node]) -> Sparse:
    """The upper triangle of the Jacobian of a gradient, by the cheapest mode and triangle."""
    candidates = []
    for mode in _modes(slopes, variables):
        full = mode(slopes, variables)
        candidates.append({(i, j): entry for (i, j), entry in full.items() if i <= j})
        candidates.append({(j, i): entry for (i, j), entry in full.items() if i >= j})
    return min(candidates, key=lambda entries: len(ancestors([*slopes, *entries.values()])))
