"""Bounds and constraints, drawn beside a run.

They are collections, so the axes' lines and legend remain the runs' own.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from optihold.base.arrays import Array
from optihold.runtime.simulation.outlines import Outlines

_COLOUR, _WIDTH, _DASHES = "#c1121f", 0.9, (0, (5, 3))
# The view widens for a limit within this many times the range drawn. More would flatten the run.
_NEAR = 1.0


def state_levels(outlines: Outlines, state: int) -> list[float]:
    """A state's bounds, and the values at which a constraint on it alone is met."""
    levels = [float(side[state]) for side in outlines.state_bounds]
    for states, (axis, *_), margins in outlines.boundaries:
        if states == (state,):
            for k in np.flatnonzero((margins[:-1] >= 0) != (margins[1:] >= 0)):
                share = margins[k] / (margins[k] - margins[k + 1])
                levels.append(axis[k] + share * (axis[k + 1] - axis[k]))
    return levels


def draw_levels(
    ax: Axes, axis: str, levels: Iterable[float], drawn: Array, colour: Any = _COLOUR
) -> None:
    """Dashed lines across the axes, at the finite `levels` of the values `drawn` along `axis`."""
    is_x = axis == "x"
    for level in filter(np.isfinite, levels) if drawn.size else ():
        line = LineCollection(
            [[(level, 0), (level, 1)] if is_x else [(0, level), (1, level)]],
            transform=ax.get_xaxis_transform() if is_x else ax.get_yaxis_transform(),
            colors=colour,
            linewidths=_WIDTH,
            linestyles=[_DASHES],
            zorder=1.8,
        )
        ax.add_collection(line, autolim=False)
        if np.abs(drawn - level).min() <= _NEAR * np.ptp(drawn):
            ax.update_datalim([(level, level)], updatex=is_x, updatey=not is_x)
            ax.autoscale_view()


def draw_boundaries(ax: Axes, outlines: Outlines, states: list[int]) -> None:
    """The constraints on just these two states, with their forbidden sides shaded."""
    for boundary in outlines.boundaries:
        margins = np.ma.masked_invalid(boundary.margins)
        if sorted(states) != list(boundary.states) or not margins.min() < 0 < margins.max():
            continue
        is_in_order = states[0] < states[1]
        grid = (*boundary.axes, margins.T) if is_in_order else (*boundary.axes[::-1], margins)
        view = ax.dataLim.frozen()
        edge = ax.contour(*grid, [0], colors=_COLOUR, linewidths=_WIDTH, linestyles=[_DASHES])
        shade = ax.contourf(*grid, [margins.min(), 0], colors=_COLOUR, alpha=0.08)
        for contours in (edge, shade):  # The grid is wider than the run, and must not set the view.
            contours.sticky_edges.x.clear()
            contours.sticky_edges.y.clear()
        ax.dataLim.set(view)
        ax.autoscale_view()
