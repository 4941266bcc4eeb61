"""Walking, printing and storing SymPy expressions whose parts are shared.

SymPy's own traversals recurse and visit a shared part once for each use, which takes exponential
time on, say, a symbolically inverted matrix. These visit each object once and never recurse.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import sympy as sp
from sympy.core.function import Application, AppliedUndef
from sympy.core.relational import Relational
from sympy.matrices.expressions.matexpr import MatrixElement

from optihold.codegen.symbols.lookup import TableCall, TableHead
from optihold.limits import MAX_EXPRESSION_DEPTH, check_limit

# A row is an expression with no parts, or a class and the rows of its arguments.
Table = list[tuple[Any, tuple[int, ...]]]

# Larger or deeper expressions are abbreviated: SymPy prints them slowly, and by recursion.
_PRINTABLE_SIZE = 1500
_PRINTABLE_DEPTH = 40
# Their constructors reorder and rewrite the arguments, even when told not to evaluate.
_SELF_SORTING = (sp.Max, sp.Min, sp.And, sp.Or, sp.Xor)


def is_variable(expression: Any) -> bool:
    """Whether it can stand for a number: x, x[0], x(t) or a derivative of one of them."""
    if isinstance(expression, sp.Derivative):
        expression = expression.expr
    return isinstance(expression, sp.Symbol | AppliedUndef | sp.Indexed | MatrixElement)


def _arguments(expression: sp.Basic) -> Sequence[sp.Basic]:
    return expression.args  # type: ignore[no-any-return]


def operands(expression: sp.Basic) -> Sequence[sp.Basic]:
    """The arguments of anything but a variable."""
    return () if is_variable(expression) else _arguments(expression)


def walk(
    roots: Iterable[sp.Basic], parts: Callable[[sp.Basic], Sequence[sp.Basic]] = operands
) -> Iterator[sp.Basic]:
    """Every distinct object under the roots, each after its parts."""
    seen: dict[int, sp.Basic] = {}  # Holding an object keeps its id from being reused.
    pending = [(root, False) for root in reversed(list(roots))]
    while pending:
        expression, expanded = pending.pop()
        if expanded:
            yield expression
        elif id(expression) not in seen:
            seen[id(expression)] = expression
            pending.append((expression, True))
            pending.extend((part, False) for part in reversed(parts(expression)))


def variables_in(roots: Iterable[sp.Basic]) -> list[sp.Expr]:
    """The distinct variables, in order of appearance."""
    return list(dict.fromkeys(filter(is_variable, walk(roots))))


def _measure(roots: Sequence[sp.Basic]) -> tuple[int, int]:
    """The greatest depth among the roots, and their total size when written out."""
    depth: dict[int, int] = {}
    size: dict[int, float] = {}
    for expression in walk(roots, _arguments):
        parts = [id(part) for part in expression.args]
        depth[id(expression)] = 1 + max((depth[part] for part in parts), default=0)
        size[id(expression)] = min(1 + sum(size[part] for part in parts), 1e18)
    return (
        max((depth[id(root)] for root in roots), default=0),
        int(sum(size[id(root)] for root in roots)),
    )


def check_depth(roots: Sequence[sp.Basic], what: str) -> None:
    """Refuse nesting so deep that SymPy itself could not hash or compare it."""
    check_limit(
        f"The nesting depth of {what}",
        _measure(roots)[0],
        MAX_EXPRESSION_DEPTH,
        "Flatten the expression, or fit a shorter one.",
    )


def is_printable(expression: sp.Basic) -> bool:
    depth, size = _measure([expression])
    return depth <= _PRINTABLE_DEPTH and size <= _PRINTABLE_SIZE


def _summary(expression: sp.Basic) -> str:
    count = sum(bool(operands(part)) for part in walk([expression]))
    return f"an expression of {count:,} operations"


def as_text(expression: sp.Basic, width: int | None = None) -> str:
    """Plain text, cut to `width` characters; a summary when it would fill pages."""
    if not is_printable(expression):
        return f"<{_summary(expression)}>"
    text = str(sp.sstr(expression, full_prec=False))
    return text if width is None or len(text) <= width else text[: width - 3] + "..."


def as_latex(expression: sp.Basic) -> str:
    """LaTeX; a summary when it would fill pages."""
    if not is_printable(expression):
        return rf"\text{{({_summary(expression)})}}"
    return str(sp.latex(expression))


def replace(roots: Sequence[sp.Basic], variables: Mapping[sp.Expr, sp.Expr]) -> list[sp.Expr]:
    """The roots with some variables replaced."""
    done: dict[int, sp.Basic] = {}
    for expression in walk(roots):
        parts = [done[id(part)] for part in operands(expression)]
        if is_variable(expression):
            done[id(expression)] = variables.get(expression, expression)
        elif all(new is old for new, old in zip(parts, expression.args, strict=True)):
            done[id(expression)] = expression
        else:
            # Simplifying a function asks SymPy about its whole argument, which can take for ever.
            is_arithmetic = isinstance(expression, sp.Add | sp.Mul)
            head = expression.func
            done[id(expression)] = head(*parts) if is_arithmetic else _as_written(head, parts)
    return [done[id(root)] for root in roots]


def pack(roots: Sequence[sp.Basic]) -> tuple[Table, list[int]]:
    """A flat table to pickle, and the roots' rows in it.

    Pickling an expression itself recurses, and simplifies it anew on loading.
    """
    table: Table = []
    row: dict[int, int] = {}
    for expression in walk(roots, _arguments):
        row[id(expression)] = len(table)
        parts = tuple(row[id(part)] for part in expression.args)
        table.append((_head(expression) if parts else expression, parts))
    return table, [row[id(root)] for root in roots]


def _head(expression: sp.Basic) -> Any:
    is_table = isinstance(expression, TableCall)
    return TableHead(expression.lookup, expression.orders) if is_table else expression.func


def unpack(table: Table, rows: Sequence[int]) -> list[sp.Expr]:
    """The expressions that `pack` was given."""
    built: list[sp.Basic] = []
    for head, parts in table:
        arguments = [built[part] for part in parts]
        if parts and head in _SELF_SORTING:
            built.append(sp.Basic.__new__(head, *arguments))
            built[-1]._argset = frozenset(arguments)
        else:
            built.append(_as_written(head, arguments) if parts else head)
    return [built[row] for row in rows]


def _as_written(head: Any, arguments: Sequence[sp.Basic]) -> sp.Basic:
    evaluates = sp.Add | sp.Mul | sp.Pow | Application | Relational
    if isinstance(head, type) and issubclass(head, evaluates):
        return head(*arguments, evaluate=False)
    return head(*arguments)
