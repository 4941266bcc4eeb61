"""Giving a parameter the special cases that the same literal gets when it is lowered.

Each case becomes a condition on the parameters, which the kernels evaluate once a call, so one
build serves every value.
"""

from collections.abc import Sequence
from functools import reduce

from optihold.codegen.ir.functions import call, extreme_sides, scaled_exp_sum
from optihold.codegen.ir.graph import Level, Node, ancestors, rebuilt

_PRODUCTS = ("mul", "gated_mul")
_ZERO_AT_ZERO = ("neg", "abs", "sign", "sqrt", "sin", "asin", "atan", "sinh", "tanh", "erf")
# The operations that can fail: which argument does it, and a value for it that never does.
_HARMLESS = {
    **dict.fromkeys(("sqrt", "log", "pow", "power", "exp", "sinh", "cosh"), (0, 0.5)),
    **dict.fromkeys(("asin", "acos", "atanh"), (0, 0.5)),
    **dict.fromkeys(("div", "mod", "atan2"), (1, 0.5)),
    "acosh": (0, 2.0),
}


def with_special_values(outputs: Sequence[Node]) -> list[Node]:
    """The outputs, defined wherever they would be with literals in place of the parameters."""
    return _without_idle_terms(_Powers(outputs).outputs)


def _moves(node: Node) -> bool:
    return node.level > Level.PARAMETER


def _all(*conditions: Node) -> Node:
    return reduce(lambda a, b: a if a is b else call("both", a, b), conditions)


def _any(*conditions: Node) -> Node:
    return reduce(lambda a, b: a if a is b else call("either", a, b), conditions)


def _indicator(condition: Node) -> Node:
    """1 or 0 as a number. It is no branch, so products with it stay plain."""
    return call("exchange", condition, 1.0, 0.0)


def _is_multiple(value: Node, of: float) -> Node:
    return call("equal", call("mod", value, of), 0.0)


def _vanishing(nodes: Sequence[Node]) -> dict[Node, Node]:
    """For each node, the condition on the parameters under which it is zero everywhere."""
    zero: dict[Node, Node] = {}
    for node in nodes:
        if not _moves(node):
            zero[node] = call("equal", node, 0.0)
        elif node.op in _PRODUCTS:
            zero[node] = _any(*(zero[arg] for arg in node.args))
        elif node.op in ("add", "sub"):
            zero[node] = _all(*(zero[arg] for arg in node.args))
        else:
            zero[node] = zero[node.args[0]] if node.op in _ZERO_AT_ZERO else node.graph.zero
    return zero


def _without_idle_terms(outputs: Sequence[Node]) -> list[Node]:
    """Keep k·sqrt(x) at 0 for k = 0, by giving a root that nothing needs a harmless argument."""
    nodes = ancestors(outputs)
    zero = _vanishing(nodes)
    needed = {output: output.graph.one for output in outputs}
    for node in filter(_moves, reversed(nodes)):
        uses = [needed[node]] * len(node.args)
        if node.op in _PRODUCTS:
            # One factor that vanishes must stay, to supply the zero.
            first, second = (zero[arg] for arg in node.args)
            uses[1] = _all(uses[1], call("invert", first))
            if not second.is_zero:
                uses[0] = _all(uses[0], _any(first, call("invert", second)))
        elif node.op == "power":
            uses[0] = _all(uses[0], call("invert", zero[node.args[1]]))
        for arg, use in zip(node.args, uses, strict=True):
            needed[arg] = _any(needed.get(arg, use), use)
    # A root that a branch needs may still fail where that branch is not taken.
    branching = [node for node in nodes if node.op in ("select", "gated_mul")]
    exposed = {node for node in ancestors(branching) if node.op in _HARMLESS and _moves(node)}
    new: dict[Node, Node] = {}
    for node in nodes:
        args = [new[arg] for arg in node.args]
        if node.op in _HARMLESS and _moves(node) and not needed[node].is_constant:
            k, harmless = _HARMLESS[node.op]
            on = _indicator(needed[node])
            # The slope may stay as it is, for it meets the same zero.
            args[k] = call("sloped", on * args[k] + (1 - on) * harmless, args[k])
        new[node] = rebuilt(node, args)
        if not node.branches and not exposed.isdisjoint(node.args):
            exposed.add(node)
            if node.op == "mul":
                new[node] = node.graph.select(zero[node], 0.0, new[node])
    return [new[output] for output in outputs]


class _Powers:
    """Rewrites the powers, roots and sums with an exponential in which parameters take part."""

    def __init__(self, outputs: Sequence[Node]) -> None:
        nodes = ancestors(outputs)
        self._zero = _vanishing(nodes)
        self._new: dict[Node, Node] = {}
        self._whole: dict[Node, tuple[Node, int]] = {}
        self._squares: dict[Node, Node] = {}
        self._clipped: dict[Node, Node] = {}
        for node in nodes:
            self._whole[node] = self._as_whole_power(node)
            self._squares[node] = self._is_sum_of_squares(node)
            self._clipped[node] = self._is_clipped_at_zero(node)
            self._new[node] = self._rewrite(node) if _moves(node) else node
        self.outputs = [self._new[output] for output in outputs]

    def _as_whole_power(self, node: Node) -> tuple[Node, int]:
        if node.op in _PRODUCTS:
            (a, i), (b, j) = (self._whole[arg] for arg in node.args)
            if a is b:
                return a, i + j
        return node, 1

    def _is_sum_of_squares(self, node: Node) -> Node:
        graph, args = node.graph, node.args
        if not _moves(node):
            return graph.zero
        if self._whole[node][1] % 2 == 0:
            return graph.one
        if node.op == "pow" and args[1].level == Level.PARAMETER:
            return _is_multiple(args[1], 2.0)
        if node.op in _PRODUCTS:
            return _all(*(self._squares[arg] for arg in args if _moves(arg)))
        if node.op == "add":
            return _all(*(_any(self._squares[arg], self._zero[arg]) for arg in args))
        if node.op == "sub":
            return _all(self._squares[args[0]], self._zero[args[1]])
        return graph.zero

    def _is_clipped_at_zero(self, node: Node) -> Node:
        """When it has a factor Max(0, ...)."""
        if _moves(node) and (sides := extreme_sides(node)):
            return _any(*(self._zero[side] for side in sides))
        if node.op in _PRODUCTS:
            return _any(*(self._clipped[arg] for arg in node.args))
        return node.graph.zero

    def _rewrite(self, node: Node) -> Node:
        args = [self._new[arg] for arg in node.args]
        if node.op == "sqrt":
            return self._at_zero(node.args[0], node.graph.node(0.5), rebuilt(node, args))
        if node.op == "pow" and node.args[1].is_constant:
            return self._at_zero(node.args[0], args[1], rebuilt(node, args))
        if node.op == "pow" and not _moves(args[1]):
            return self._power(*node.args)
        if node.op == "log" and (scaled := self._scaled(node.args[0])):
            return call("log", scaled[0]) + scaled[2]
        if node.op == "div" and args[0] is node.graph.one:
            if scaled := self._scaled(node.args[1]):
                return scaled[1] / scaled[0]
            if node.args[1].op == "sqrt":  # It has a pole at 0, which no rule may hide.
                args[1] = call("sqrt", self._new[node.args[1].args[0]])
        return rebuilt(node, args)

    def _power(self, base: Node, exponent: Node) -> Node:
        if scaled := self._scaled(base, any_weight=True):
            return call("power", scaled[0], exponent) * call("exp", exponent * scaled[2])
        root, count = self._whole[base]
        if count % 2 == 0:
            return _flat_power(call("abs", self._new[root]), count * exponent)
        value = self._at_zero(base, exponent, _flat_power(self._new[base], exponent))
        if base.op == "sqrt" or (base.op == "pow" and not _moves(base.args[1])):
            inner = (
                base.args[1] if base.op == "pow" else 0.5
            )  # SymPy merges a whole power of these.
            merged = _flat_power(self._new[base.args[0]], exponent * inner)
            value = base.graph.select(_is_multiple(exponent, 1.0), merged, value)
        return value

    def _at_zero(self, base: Node, exponent: Node, value: Node) -> Node:
        """The power `value`, with the rules for a root of a norm, of Max(0, x) and of 0·x."""
        graph = base.graph
        is_root = _all(call("less", graph.zero, exponent), call("less", exponent, 1.0))
        if is_root.is_zero:
            return value
        is_norm = _all(self._squares[base], graph.apply("less_equal", 0.5, exponent))
        flat = _all(is_root, _any(is_norm, self._clipped[base]))
        if not (flat.is_constant and value.op == "sqrt"):  # Lowering has seen to those.
            value = graph.select(_all(flat, call("equal", self._new[base], 0.0)), 0.0, value)
        if base.op == "pow" and base.args[1].level == Level.PARAMETER:
            root, inner = base.args
            merged = _flat_power(call("abs", self._new[root]), inner * exponent)
            value = graph.select(_is_multiple(inner, 2.0), merged, value)
        return value * _indicator(call("invert", _all(is_root, self._zero[base])))

    def _scaled(self, node: Node, *, any_weight: bool = False) -> tuple[Node, Node, Node] | None:
        """`scaled_exp_sum` of rest + weight·exp(a). Lowering has seen to a constant weight."""
        rest, weight = node.graph.zero, node.graph.one
        while node.op in ("add", "sub", "neg", *_PRODUCTS):
            moving = [arg for arg in node.args if _moves(arg)]
            if len(moving) != 1:
                return None
            if node.op == "neg":
                weight = -weight
            elif node.op in _PRODUCTS:
                weight = weight * next(arg for arg in node.args if not _moves(arg))
            else:
                for arg, sign in zip(node.args, (1, 1 if node.op == "add" else -1), strict=True):
                    if not _moves(arg):
                        rest = rest + sign * weight * arg
                if node.op == "sub" and _moves(node.args[1]):
                    weight = -weight
            (node,) = moving
        if node.op != "exp" or rest.is_zero or (weight.is_constant and not any_weight):
            return None
        on = _indicator(call("invert", call("equal", weight, 0.0)))
        return scaled_exp_sum(rest, weight, on * self._new[node.args[0]])


def _flat_power(base: Node, exponent: Node) -> Node:
    """A power that is flat at 0 for an exponent above 1 that is not whole."""
    graph = base.graph
    flat = _all(call("less", graph.one, exponent), call("invert", _is_multiple(exponent, 1.0)))
    return graph.select(_all(flat, call("equal", base, 0.0)), 0.0, call("power", base, exponent))
