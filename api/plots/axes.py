"""Drawing runs and laws on Matplotlib axes."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.text import Text
from numpy.typing import ArrayLike, NDArray

from optihold.base.arrays import Array, as_vector
from optihold.errors import InputError
from optihold.plots.lettering import families, label
from optihold.plots.limit_lines import draw_boundaries, draw_levels, state_levels
from optihold.runtime.laws.law import Law
from optihold.runtime.simulation.simulation import Simulation

# A state or input: its index, its name or its symbol.
Choice = Any

_MOST_MARKERS = 60
_LABEL_WIDTH = 30
# A longer run is drawn through the extremes of this many stretches, each narrower than a pixel.
_MOST_PERIODS = 20_000
_STRETCHES = 5_000
# Times that differ by less than this share of a period are the same.
_COINCIDENT = 1e-9


def plot_states(
    run: Simulation,
    ax: Axes | None = None,
    *,
    states: Choice | Sequence[Choice] = None,
    limits: bool = True,
    estimates: bool = True,
    **style: Any,
) -> Axes:
    """States against time, with dots at the sampling instants. `style` goes to `Axes.plot`.

    With `limits`, each state's bounds are dashed in its colour. With `estimates`, an estimator's
    are dotted in it.
    """
    chosen, ax = _indices(states, _checked(run).state_names), _axes(ax)
    labels = _labels(run.state_names, "x", chosen)
    for i, text in zip(chosen, labels, strict=True):
        t, x = _path(run, [i])
        (line,) = ax.plot(t, x[:, 0], **{"label": _legend(text), **_markers(run), **style})
        if estimates and run.x_estimated is not None:
            rows = _extremes(run.x_estimated[:, [i]])
            ax.plot(run.t[rows], run.x_estimated[rows, i], ":", color=line.get_color())
        if limits and run.outlines:
            draw_levels(ax, "y", state_levels(run.outlines, i), x, line.get_color())
    return _label_against_time(ax, labels, "state")


def plot_inputs(
    run: Simulation,
    ax: Axes | None = None,
    *,
    inputs: Choice | Sequence[Choice] = None,
    limits: bool = True,
    rates: bool = False,
    **style: Any,
) -> Axes:
    """The held inputs against the time at which they act. `style` goes to `Axes.step`.

    With `rates`, their changes from one period to the next are drawn instead. With `limits`, the
    bounds on what is drawn are dashed.
    """
    chosen, ax = _indices(inputs, _checked(run).input_names), _axes(ax)
    t, held = _held(run, rates=rates)
    labels = [
        f"change of {text}" if rates else text for text in _labels(run.input_names, "u", chosen)
    ]
    for i, text in zip(chosen, labels, strict=True):
        rows = _extremes(held[:, [i]])
        (line,) = ax.step(t[rows], held[rows, i], where="post", **{"label": _legend(text), **style})
        if limits and run.outlines:
            bounds = run.outlines.rate_bounds if rates else run.outlines.input_bounds
            draw_levels(ax, "y", [side[i] for side in bounds], held[:, i], line.get_color())
    return _label_against_time(ax, labels, "change of input" if rates else "input")


def plot_estimates(
    run: Simulation,
    ax: Axes | None = None,
    *,
    parameters: Choice | Sequence[Choice] = None,
    **style: Any,
) -> Axes:
    """The parameters that an estimator tracked, against time. `style` goes to `Axes.step`."""
    names = list(_checked(run).parameters_estimated)
    if not names:
        raise InputError("This run has no estimated parameters. See Estimator(estimate=).")
    chosen, ax = _indices(parameters, names), _axes(ax)
    labels = _labels(names, "parameter", chosen)
    for i, text in zip(chosen, labels, strict=True):
        values = run.parameters_estimated[names[i]]
        rows = _extremes(values[:, None])
        ax.step(run.t[rows], values[rows], where="post", **{"label": _legend(text), **style})
    return _label_against_time(ax, [f"estimate of {text}" for text in labels], "estimate")


def plot_margins(
    run: Simulation,
    ax: Axes | None = None,
    *,
    limits: Choice | Sequence[Choice] = None,
    **style: Any,
) -> Axes:
    """Each limit's least margin in each period. Below the dashed zero it is broken.

    `limits` picks from the names in `run.margins`. `style` goes to `Axes.step`.
    """
    names = list(_checked(run).period_margins)
    if not names:
        raise InputError(
            "This run has no margins. They need a period or more of a problem with state bounds, "
            "constraints or rate bounds."
        )
    chosen, ax = _indices(limits, names), _axes(ax)
    labels = [textwrap.fill(text, _LABEL_WIDTH) for text in _labels(names, "limit", chosen)]
    for i, text in zip(chosen, labels, strict=True):
        margins = np.pad(run.period_margins[names[i]], (0, 1), "edge")
        rows = _extremes(margins[:, None])
        ax.step(run.t[rows], margins[rows], where="post", **{"label": _legend(text), **style})
    draw_levels(ax, "y", [0.0], np.zeros(1))
    labels = [f"margin of {text}" for text in labels]
    return _label_against_time(ax, labels, "margin", ncols=1, fontsize="small")


def plot_path(
    run: Simulation,
    ax: Axes | None = None,
    *,
    states: Sequence[Choice] = (0, 1),
    limits: bool = True,
    **style: Any,
) -> Axes:
    """The path in the plane of two states, or in the space of three.

    With `limits`, a plane has the bounds of its states, and the constraints on them alone.
    """
    chosen = _indices(states, _checked(run).state_names)
    if len(chosen) not in (2, 3):
        raise InputError(f"A path needs two or three states; got {len(chosen)}.")
    ax = _axes(ax, "3d" if len(chosen) == 3 else None)
    if (ax.name == "3d") != (len(chosen) == 3):
        raise InputError('Three states need axes with projection="3d", and two need plain axes.')
    path = _path(run, chosen)[1].T
    ax.plot(*path, **{**_markers(run), **style})
    if limits and run.outlines and len(chosen) == 2:
        for axis, i, values in zip("xy", chosen, path, strict=True):
            draw_levels(ax, axis, state_levels(run.outlines, i), values)
        draw_boundaries(ax, run.outlines, chosen)
    labels = _labels(run.state_names, "x", chosen)
    for key, text in zip(("xlabel", "ylabel", "zlabel"), labels, strict=False):
        _letter(getattr(ax, f"set_{key}")(text))
    return ax


def plot_law(
    law: Law,
    ax: Axes | None = None,
    *,
    states: Choice | Sequence[Choice] = 0,
    input: Choice = 0,
    at: ArrayLike | None = None,
    span: ArrayLike | None = None,
    **style: Any,
) -> Axes:
    """One input of a law: a curve over one state, or filled contours over two.

    The other states stay at `at`, by default the equilibrium. `span` has a (low, high) for each
    state drawn; by default it is the law's region. `style` goes to `Axes.plot` or `contourf`.
    """
    chosen, outputs = _indices(states, law.state_names), _indices(input, law.input_names)
    if len(chosen) not in (1, 2) or len(set(chosen)) < len(chosen) or len(outputs) != 1:
        raise InputError("A slice shows one input over one state or two different states.")
    count = 201 if len(chosen) == 1 else 41
    grids = np.meshgrid(*(np.linspace(low, high, count) for low, high in _span(law, chosen, span)))
    points = np.tile(law.x_eq if at is None else as_vector(at, law.n, "at"), (grids[0].size, 1))
    points[:, chosen] = np.column_stack([grid.ravel() for grid in grids])
    values = law(points)[:, outputs[0]].reshape(grids[0].shape)
    labels = _labels(law.state_names, "x", chosen) + _labels(law.input_names, "u", outputs)
    ax = _axes(ax)
    if len(chosen) == 1:
        ax.plot(grids[0], values, **style)
    else:
        contours = ax.contourf(*grids, values, **{"levels": 14, **style})
        _letter(ax.figure.colorbar(contours, ax=ax, label=labels[2]).ax.yaxis.label)
    _letter(ax.set_xlabel(labels[0]), ax.set_ylabel(labels[1]))
    return ax


def _path(run: Simulation, states: list[int]) -> tuple[Array, Array]:
    """Times and states to draw. In a long run a whole period is too short to see."""
    if len(run.u) < _MOST_PERIODS:
        return run.t_fine, run.x_fine[:, states]
    # A path in a plane has no time axis to hide the gaps between extremes.
    rows = _extremes(run.x[:, states]) if len(states) == 1 else slice(None)
    return run.t[rows], run.x[rows][:, states]


def _held(run: Simulation, *, rates: bool) -> tuple[Array, Array]:
    """The times at which the acting input changes, and its values from then on, or its changes."""
    inputs = run.u if run.previous is None else np.vstack([run.previous, run.u])
    t = run.delay + run.h * (np.arange(len(inputs)) - (len(inputs) - len(run.u)))
    if rates:
        t, inputs = t[1:], np.diff(inputs, axis=0)
    shown = (t + run.h * (1 - _COINCIDENT) > 0) & (t + run.h * _COINCIDENT < run.t[-1])
    if not shown.any():
        return t[shown], inputs[shown]
    return np.append(t[shown].clip(0), run.t[-1]), np.vstack([inputs[shown], inputs[shown][-1]])


def _extremes(values: Array) -> NDArray[np.intp]:
    """The rows of one column that a line needs: its ends, and each stretch's least and greatest."""
    count = len(values)
    if count <= _MOST_PERIODS:
        return np.arange(count)
    width = -(-count // _STRETCHES)
    stretches = np.pad(values[:, 0], (0, -count % width), "edge").reshape(-1, width)
    first = width * np.arange(len(stretches))
    return np.unique([0, count - 1, *first + stretches.argmin(1), *first + stretches.argmax(1)])


def _labels(names: Sequence[str], vector: str, chosen: list[int]) -> list[str]:
    return [label(names[i], f"{vector}[{i}]") for i in chosen]


def _letter(*texts: Text) -> None:
    for text in texts:
        text.set_fontfamily(families([text.get_text()]))


def _legend(text: str) -> str:
    """A legend skips labels that start with an underscore."""
    return " " * text.startswith("_") + text


def _checked(run: Simulation) -> Simulation:
    if not isinstance(run, Simulation):
        raise InputError(
            f"Pass the result of problem.simulate or problem.replay(solution); got {run!r:.80}."
        )
    return run


def _axes(ax: Axes | None, projection: str | None = None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot  # It picks a window system, which a caller with axes has done.

    return pyplot.figure(layout="constrained").add_subplot(projection=projection)


def _indices(chosen: Choice | Sequence[Choice], names: Sequence[str]) -> list[int]:
    if chosen is None:
        return list(range(len(names)))
    indices = []
    for item in chosen if isinstance(chosen, list | tuple | range | np.ndarray) else [chosen]:
        name = getattr(item, "name", item)
        if isinstance(item, int | np.integer) and -len(names) <= item < len(names):
            indices.append(int(item) % len(names))
        elif name in names:
            indices.append(names.index(name))
        else:
            raise InputError(f"{item!r} is not the name or index of one of {', '.join(names)}.")
    return indices


def _markers(run: Simulation) -> dict[str, Any]:
    """Dots at the samples, while they are few enough to tell apart."""
    if not 0 < len(run.u) <= _MOST_MARKERS:
        return {}
    return {"marker": "o", "markersize": 3, "markevery": (len(run.x_fine) - 1) // len(run.u)}


def _label_against_time(ax: Axes, labels: list[str], kind: str, **legend: Any) -> Axes:
    ax.set_xlabel("time")
    _letter(ax.set_ylabel(labels[0] if len(labels) == 1 else kind))
    if len(labels) > 1:
        legend = {"ncols": 1 + len(labels) // 7} | legend
        _letter(*ax.legend(loc="upper right", **legend).get_texts())
    return ax


def _span(law: Law, chosen: list[int], span: ArrayLike | None) -> Array:
    if span is not None:
        return as_vector(np.ravel(span), 2 * len(chosen), "span").reshape(-1, 2)
    if law.region is None:
        raise InputError("This law has no region. Pass span=(low, high) for each state drawn.")
    return np.column_stack([law.region.lower, law.region.upper])[chosen]
