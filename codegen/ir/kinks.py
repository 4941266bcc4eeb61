"""Derivatives exactly on kinks that meet, as in Huber's cost or Max(0, x)² + Min(0, x)².

The chain rule through each kink's own mean slope loses such terms. So the expression that holds
them is differentiated as it stands just to either side of the point, along one fixed direction,
and the mean is taken last. That is exact wherever the kinks cancel.
"""

import math
from collections.abc import Sequence
from enum import IntEnum

from optihold.codegen.ir.differentiation import derivative_along
from optihold.codegen.ir.functions import call, extreme_sides, is_side
from optihold.codegen.ir.graph import Level, Node, ancestors, rebuilt

_ORDERINGS = ("less", "less_equal")
_LOGIC = ("both", "either", "invert")
_LINEAR = ("add", "sub", "neg", "select", "sloped")
_CAN_FAIL = ("div", "sqrt", "log", "pow", "power", "asin", "acos", "acosh", "atanh", "atan2")
_STEP = 1e-7  # How far a side lies: past the flat that rounding gives 1 − cos(x), and no more.
_JUMP = 1e-12  # A relative difference in value that is more than rounding.


class _Rule(IntEnum):
    """Which derivative the chain rule gives a node that lies on its kinks."""

    SMOOTH = 0
    ONE_SIDE = 1
    MEAN = 2


def with_sides(output: Node, variables: Sequence[Node], *, is_cost: bool = False) -> Node:
    """The same value, with the right derivatives where kinks cancel.

    A cost is least at the equilibrium, so it also needs the kinks that show only at second order.
    """
    nodes = ancestors([output])
    rules, meeting = _classify(nodes)
    if is_cost and rules[output] == _Rule.MEAN:
        meeting.add(output)
    if not meeting and not is_cost:
        return output
    sides = [_Side(variables, sign, second_order=is_cost) for sign in (1.0, -1.0)]
    new: dict[Node, Node] = {}
    for node in ancestors([output], meeting.__contains__):
        new[node] = _mean(node, sides) if node in meeting else rebuilt(node, _args(node, new))
    return _with_squared_norms(new[output]) if is_cost else new[output]


def _args(node: Node, new: dict[Node, Node]) -> list[Node]:
    return [new[arg] for arg in node.args]


def _orderings(condition: Node) -> list[Node]:
    parts = ancestors([condition], lambda node: node.op not in _LOGIC)
    return [part for part in parts if part.op in _ORDERINGS and part.level > Level.PARAMETER]


def _pieces(nodes: Sequence[Node]) -> set[Node]:
    """The choices by an inequality, other than those of Max and Min."""
    extremes = {part for node in nodes if extreme_sides(node) for part in (node, node.args[2])}
    return {node for node in nodes if node.op == "select" and _orderings(node.args[0])} - extremes


def _classify(nodes: Sequence[Node]) -> tuple[dict[Node, _Rule], set[Node]]:
    """Each node's rule, and the nodes at which the chain rule would mix up the sides."""
    pieces = _pieces(nodes)
    claims = {(test.op, *test.args) for piece in pieces for test in _orderings(piece.args[0])}
    rules: dict[Node, _Rule] = {}
    meeting: set[Node] = set()
    jumping: set[Node] = set()
    for node in nodes:
        extreme = extreme_sides(node)
        parts = extreme or (node.args[1:] if node.op in ("select", "sloped") else node.args)
        inner = [rules[part] for part in parts]
        own = _Rule.SMOOTH
        if node.level <= Level.PARAMETER or is_side(node):
            inner = []
        elif extreme or node.op in ("abs", "sign"):
            own = _Rule.MEAN
        elif node in pieces:
            own = _Rule.ONE_SIDE
            # With both x > 0 and x < 0, the piece in force at 0 is that of neither side.
            if any((test.op, *test.args[::-1]) in claims for test in _orderings(node.args[0])):
                own = _Rule.MEAN
                meeting.add(node)
        rules[node] = max([own, *inner])
        if rules[node] and (node.op == "sign" or node in pieces or not jumping.isdisjoint(parts)):
            jumping.add(node)
        kinked = [rule for rule in (own, *inner) if rule]
        if rules[node] == _Rule.MEAN and any(inner):
            is_linear = node.op in _LINEAR or (node.op.endswith("mul") and len(kinked) == 1)
            # The product rule uses a factor's value, which at a jump is not the mean of its sides.
            scales_jump = node.op.endswith("mul") and any(
                part in meeting and part in jumping for part in parts
            )
            # `signed` takes |a| for a on one side, which a second kink at 0 would get wrong.
            is_signed = node.op == "select" and any(a.op == "sign" for a in node.args[0].args)
            if own or not is_linear or scales_jump or is_signed or _Rule.ONE_SIDE in kinked:
                meeting.add(node)
    return rules, meeting


def _mean(node: Node, sides: Sequence["_Side"]) -> Node:
    ahead, behind = (side.of(node) for side in sides)
    mean = 0.5 * (ahead + behind)
    parts = [part for part in ancestors([node]) if part.level > Level.PARAMETER]
    if any(part.op in _CAN_FAIL for part in parts):
        # A side may be undefined, as that of x·log(x) is. The plain rule then stays.
        size = mean + sides[0].slope(ahead) + sides[1].slope(behind)
        mean = node.graph.select(call("less", call("abs", size), math.inf), mean, node)
    if _pieces(parts):  # So it does at a jump, where one piece is in force.
        gap, size = call("abs", mean - node), call("abs", node)
        mean = node.graph.select(call("less_equal", gap, _JUMP * size), mean, node)
    return call("sloped", node, mean)


class _Side:
    """Expressions with every tie decided as it is a little way along a direction."""

    def __init__(self, variables: Sequence[Node], sign: float, *, second_order: bool) -> None:
        # No kink that a user writes runs along these irrational ratios.
        self._changes = {v: v.graph.node(math.sqrt(math.pi + k)) for k, v in enumerate(variables)}
        self._sign, self._second_order = sign, second_order
        self._new: dict[Node, Node] = {}

    def of(self, output: Node) -> Node:
        def is_kept(node: Node) -> bool:
            return node in self._new or node.level <= Level.PARAMETER or is_side(node)

        for node in ancestors([output], is_kept):
            self._new[node] = self._new.get(node, node) if is_kept(node) else self._decide(node)
        return self._new[output]

    def slope(self, node: Node) -> Node:
        return derivative_along(node, self._changes)

    def _decide(self, node: Node) -> Node:
        args = _args(node, self._new)
        if node.op in ("abs", "sign"):
            sign = call("sign", self._leading(args[0]))
            return sign if node.op == "sign" else sign * args[0]
        if node.op in _ORDERINGS:
            return call(node.op, self._leading(args[0] - args[1]), 0.0)
        return rebuilt(node, args)

    def _leading(self, node: Node) -> Node:
        """The node, or where that is zero, a number with the sign that it is about to take."""
        slope = self.slope(node)
        term = self._sign * slope
        if self._second_order:
            term = term + _STEP * self.slope(slope)
        return node.graph.select(call("equal", node, 0.0), term, node)


def _with_squared_norms(output: Node) -> Node:
    """A norm r is flat at the origin, which drops the term f''(0)·r²/2 of f(r). Put it back."""
    graph, whole = output.graph, output
    for norm in ancestors([output]):
        if norm.op != "select" or not norm.args[1].is_zero or norm.args[2].op != "sqrt":
            continue
        at_origin, (square,) = norm.args[0], norm.args[2].args
        if call("equal", square, 0.0) in (at_origin, *at_origin.args):
            changes = {norm: graph.one}
            curvature = derivative_along(derivative_along(output, changes), changes)
            if not curvature.is_zero:
                term = 0.5 * call("frozen", curvature) * square
                whole = whole + graph.select(at_origin, term, 0.0)
    return whole
