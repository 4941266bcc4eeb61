"""Lookup tables on the graph.

Only finding a knot and reading an entry are operations of their own, and both are flat. The cubic
is plain arithmetic on what they give, so its derivatives and its rounding need no rules.
"""

from functools import partial

from optihold.codegen.ir.graph import Node, TableRead
from optihold.codegen.symbols.lookup import TableCall
from optihold.codegen.symbols.spline import Axis, Reader, Rows


def _nearest(axis: Axis, x: Node) -> Node:
    return x.graph.apply(TableRead(axis, None, axis.nearest), x)


def _neighbour(knot: Node, offset: Node) -> Node:
    return knot.graph.apply("neighbour", knot, offset)


def _entry(rows: Rows, column: int, row: Node) -> Node:
    return row.graph.apply(TableRead(rows, column, partial(rows.entry, column)), row)


def look_up(call: TableCall, *point: Node) -> Node:
    value: Node = call.lookup.spline.at(point, call.orders, Reader(_nearest, _neighbour, _entry))
    return value
