"""Printing graph nodes as tables for program.h, in place of a statement for each."""

import re
import textwrap
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from itertools import groupby
from typing import NamedTuple

from optihold.codegen.emit.c_printer import Assignment, Body, literal
from optihold.codegen.ir.graph import Node, ancestors

# From this many operations, of which this share are sums, products and stores, a table compiles far
# sooner and runs about as fast.
_LEAST_OPERATIONS, _LEAST_ARITHMETIC = 3000, 0.98
_ARITHMETIC = ("add", "sub", "mul", "neg")
_ENTRY = re.compile(r"([\w>-]+)\[(\d+)\]")


class _Instruction(NamedTuple):
    """base + factor · left · right."""

    base: Node
    left: Node
    right: Node
    factor: float


def suits_a_program(assignments: Sequence[Assignment], known: Mapping[Node, str]) -> bool:
    nodes = ancestors((node for _, node in assignments), known.__contains__)
    made = [node.op in _ARITHMETIC for node in nodes if node.args and node not in known]
    made += [True] * len(assignments)
    return len(made) >= _LEAST_OPERATIONS and sum(made) >= _LEAST_ARITHMETIC * len(made)


class Program:
    """The statements that compute and store some nodes, as `Body` has them."""

    def __init__(self, assignments: Sequence[Assignment], known: Mapping[Node, str]) -> None:
        outputs = [node for _, node in assignments]
        self._graph, self._known = outputs[0].graph, known
        nodes = ancestors(outputs, known.__contains__)
        self._uses = Counter(outputs) + Counter(
            arg for n in nodes if n not in known for arg in n.args
        )
        self._slots, self._size = {self._graph.zero: 0, self._graph.one: 1}, 2
        self._instructions: dict[Node, _Instruction] = {}
        self._operands: dict[Node, Sequence[Node]] = {}
        self._plan(outputs, nodes)
        self._reads = Counter(outputs) + Counter(
            a for each in self._operands.values() for a in each
        )
        self._free: list[int] = []

        self.lines = ["t[0] = splat(0.0), t[1] = splat(1.0);"]
        leaves = [node for node in self._operands if self._is_leaf(node)]
        self._copy([(self._name(node), self._place(node)) for node in leaves], inward=True)
        for is_table, run in groupby(self._by_depth(), self._instructions.__contains__):
            (self._tabulate if is_table else self._print)(run)
        self._copy([(target, self._slots[node]) for target, node in assignments], inward=False)
        self.lines.insert(0, f"lane t[{self._size}];")

    def _is_leaf(self, node: Node) -> bool:
        return node in self._known or node.op == "variable"

    def _name(self, leaf: Node) -> str:
        return self._known.get(leaf, leaf.name)

    def _plan(self, outputs: Sequence[Node], nodes: Sequence[Node]) -> None:
        """Give each node that needs a slot its operands. One instruction may take in several."""
        needed = set(outputs)
        for node in reversed(nodes):
            if node not in needed or node in self._slots:
                continue
            operands: Sequence[Node] = ()
            if not self._is_leaf(node) and (node.op in _ARITHMETIC or node.is_constant):
                self._instructions[node] = self._fused(node)
                operands = self._instructions[node][:3]
            elif not self._is_leaf(node):
                operands = [arg for arg in node.args if not arg.is_constant]
            self._operands[node] = operands
            needed.update(operands)

    def _fused(self, node: Node) -> _Instruction:
        if node.op not in ("add", "sub"):
            return self._product(self._graph.zero, node, 1.0, whole=True)
        base, term = node.args
        if node.op == "add" and not self._can_take_in(term):
            base, term = term, base
        return self._product(base, term, 1.0 if node.op == "add" else -1.0)

    def _can_take_in(self, node: Node) -> bool:
        is_own = node.op in ("mul", "neg") and self._uses[node] == 1 and node not in self._known
        return is_own or node.is_constant

    def _product(self, base: Node, term: Node, sign: float, whole: bool = False) -> _Instruction:
        one = self._graph.one
        if term.is_constant:
            return _Instruction(base, one, one, sign * term.value)
        if not (whole or self._can_take_in(term)):
            return _Instruction(base, term, one, sign)
        if term.op == "neg":
            return self._product(base, term.args[0], -sign)
        left, right = term.args
        if left.is_constant:
            return _Instruction(base, right, one, sign * left.value)
        return _Instruction(base, left, right, sign)

    def _by_depth(self) -> list[Node]:
        """Neighbours in this order do not wait for each other."""
        depth: dict[Node, int] = defaultdict(int)
        made = [node for node in reversed(self._operands) if not self._is_leaf(node)]
        for node in made:
            depth[node] = 1 + max((depth[arg] for arg in self._operands[node]), default=0)
        return sorted(made, key=lambda node: (depth[node], node in self._instructions))

    def _place(self, node: Node) -> int:
        """A slot for the node, perhaps that of an operand which nothing else will read."""
        for operand in self._operands[node]:
            self._reads[operand] -= 1
            if not self._reads[operand] and self._slots[operand] > 1:
                self._free.append(self._slots[operand])
        if not self._free:
            self._free.append(self._size)
            self._size += 1
        self._slots[node] = self._free.pop()
        return self._slots[node]

    def _tabulate(self, nodes: Iterable[Node]) -> None:
        rows = []
        for node in nodes:
            slots = [self._slots[operand] for operand in self._operands[node]]
            rows.append((self._place(node), *slots, literal(self._instructions[node].factor)))
        self._call("instruction", rows, "run_program(t")

    def _print(self, nodes: Iterable[Node]) -> None:
        for node in nodes:
            operands = {arg: f"t[{self._slots[arg]}]" for arg in self._operands[node]}
            lines = Body([(f"t[{self._place(node)}]", node)], operands).lines
            self.lines.append(lines[0] if len(lines) == 1 else f"{{ {' '.join(lines)} }}")

    def _copy(self, pairs: Sequence[tuple[str, int]], *, inward: bool) -> None:
        """Between C expressions and slots. Entries of one array share a table."""
        moves: dict[str, list[tuple[object, ...]]] = defaultdict(list)
        for text, slot in pairs:
            if entry := _ENTRY.fullmatch(text):
                moves[entry[1]].append((slot, entry[2]) if inward else (entry[2], slot))
            else:
                self.lines.append(f"t[{slot}] = {text};" if inward else f"{text} = t[{slot}];")
        for array, rows in moves.items():
            self._call("move", rows, f"run_moves(t, {array}" if inward else f"run_moves({array}, t")

    def _call(self, kind: str, rows: Sequence[tuple[object, ...]], head: str) -> None:
        name = f"{kind}s{len(self.lines)}"
        entries = " ".join(f"{{{','.join(map(str, row))}}}," for row in rows)
        self.lines.append(f"static const {kind} {name}[] = {{")
        self.lines += [f"    {line}" for line in textwrap.wrap(entries, 90, break_on_hyphens=False)]
        self.lines += ["};", f"{head}, {name}, {len(rows)});"]
