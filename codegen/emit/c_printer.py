"""Printing graph nodes as the body of a C function on lanes."""

import math
import re
import textwrap
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

from optihold.codegen.emit.tables_header import table_call
from optihold.codegen.ir.graph import Node, TableRead, ancestors

_INFIX = {"add": ("+", 1), "sub": ("-", 1), "mul": ("*", 2), "div": ("/", 2)}
_UNARY, _ATOM = 3, 4
_FUNCTIONS = {"exchange": "select", "power": "pow"}
_TRIGONOMETRIC = ("sin", "cos")
# A longer expression gets a name of its own, to keep lines readable.
_LONGEST_INLINED = 44

Assignment = tuple[str, Node]
# A target that stands for a line of its own: see FENCE in lanes.h.
FENCE = "FENCE();"


def comment_text(text: str) -> str:
    """A user's text made inert inside a C comment, trigraphs and line splices included."""
    printable = "".join(c if c.isprintable() and c != "\\" else "_" for c in text[:60])
    return re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", printable)


def literal(value: float) -> str:
    """A double that reads back exactly."""
    if math.isfinite(value):
        return repr(value)
    return "NAN" if math.isnan(value) else "INFINITY" if value > 0 else "-INFINITY"


def operation_count(assignments: Sequence[Assignment], known: Mapping[Node, str]) -> int:
    nodes = ancestors((node for _, node in assignments), known.__contains__)
    free = ("constant", "variable", "neg", "frozen", "sloped")
    return sum(node.op not in free and node not in known for node in nodes)


def function(purpose: str, signature: str, lines: Iterable[str]) -> str:
    """A commented C function, its signature broken between parameters."""
    unbroken = signature.replace(" ", "\0").replace(",\0", ", ")
    head = textwrap.fill(unbroken, 100, subsequent_indent=" " * 8).replace("\0", " ")
    return f"/* {purpose} */\n{head}\n{{\n" + "".join(f"    {line}\n" for line in lines) + "}"


def table(name: str, values: Iterable[int]) -> str:
    numbers = ", ".join(map(str, values)) or "0"
    return textwrap.fill(
        f"static const int {name}[] = {{{numbers}}};", 100, subsequent_indent="    "
    )


def sparsity(name: str, places: Sequence[tuple[int, int]]) -> str:
    """A `sparsity` of dense.h, for entries that are sorted by row."""
    starts: dict[int, int] = {}
    for e, (i, _) in enumerate(places):
        starts.setdefault(i, e)
    stem = name.lower()
    fields = f"{len(starts)}, {stem}_row, {stem}_start, {stem}_column"
    return "\n".join(
        [
            table(f"{stem}_row", starts),
            table(f"{stem}_start", [*starts.values(), len(places)]),
            table(f"{stem}_column", (j for _, j in places)),
            f"static const sparsity {name}_PATTERN = {{{fields}}};",
        ]
    )


class Body:
    """The statements that compute and store some nodes, given C expressions for the known ones."""

    def __init__(self, assignments: Sequence[Assignment], known: Mapping[Node, str]) -> None:
        self.lines: list[str] = []
        self._text = {node: (name, _ATOM) for node, name in known.items()}
        self._names = 0
        self._angles: dict[Node, int] = {}
        outputs = [node for _, node in assignments]
        nodes = [node for node in ancestors(outputs, known.__contains__) if node not in known]
        self._outputs = {node for target, node in assignments if target != FENCE}
        self._uses = Counter(outputs) + Counter(arg for node in nodes for arg in node.args)
        # Calls to the C library can clobber every register, so they come before the arithmetic.
        for node in nodes:
            if node.op in (*_TRIGONOMETRIC, "exp", "log"):
                self._compute(node)
        for target, node in assignments:
            self._compute(node)
            self.lines.append(target if target == FENCE else f"{target} = {self._lane(node)};")

    def _compute(self, output: Node) -> None:
        """Depth first, which keeps few values alive at once; without recursion, for depth."""
        pending = [output]
        while pending:
            node = pending[-1]
            missing = [] if node in self._text else [a for a in node.args if a not in self._text]
            if missing:
                pending.extend(reversed(missing))
                continue
            pending.pop()
            if node not in self._text:
                self._text[node] = self._define(node)

    def _define(self, node: Node) -> tuple[str, int]:
        if node.op in _TRIGONOMETRIC:
            return f"{node.op}{self._angle(node.args[0])}", _ATOM
        text, precedence = self._expression(node)
        simple = not node.args or re.fullmatch(r"-?[\w\[\]]+", text)
        if simple or (
            self._uses[node] == 1 and (len(text) <= _LONGEST_INLINED or node in self._outputs)
        ):
            return text, precedence
        self._names += 1
        self.lines.append(f"const lane t{self._names} = {text};")
        return f"t{self._names}", _ATOM

    def _expression(self, node: Node) -> tuple[str, int]:
        if node.is_constant:
            return literal(node.value), _ATOM if node.value >= 0 else _UNARY
        if node.op == "variable":
            return node.name, _ATOM
        if node.op == "frozen":
            return self._lane(node.args[0]), 0 if node.args[0].args else _ATOM
        if node.op == "neg":
            return f"-{self._operand(node.args[0], _ATOM)}", _UNARY
        if node.op in _INFIX:
            sign, precedence = _INFIX[node.op]
            left, right = node.args
            if node.op == "add" and self._text[left][1] > self._text[right][1]:
                left, right = right, left  # A running sum reads without brackets.
            operands = self._operand(left, precedence), self._operand(right, precedence + 1)
            return f" {sign} ".join(operands), precedence
        arguments = ", ".join(self._lane(arg) for arg in node.args)
        if isinstance(node.op, TableRead):
            return table_call(node.op, arguments), _ATOM
        return f"lane_{_FUNCTIONS.get(node.op, node.op)}({arguments})", _ATOM

    def _angle(self, angle: Node) -> int:
        """One call gives both the sine and the cosine."""
        if angle not in self._angles:
            k = self._angles[angle] = len(self._angles)
            self.lines.append(f"lane sin{k}, cos{k};")
            self.lines.append(f"lane_sincos({self._lane(angle)}, &sin{k}, &cos{k});")
        return self._angles[angle]

    def _operand(self, node: Node, least: int) -> str:
        text, precedence = self._text[node]
        return text if precedence >= least else f"({text})"

    def _lane(self, node: Node) -> str:
        text = self._text[node][0]
        return f"splat({text})" if node.is_constant else text
