"""Fitting a network to optimal inputs, with each error weighted by what it would cost."""

from collections.abc import Sequence

import numpy as np

from optihold.base.arrays import Array
from optihold.runtime.design.network.case import Case
from optihold.runtime.design.network.nodes import Nodes
from optihold.runtime.design.network.policy import Policy
from optihold.runtime.laws.families.fit_data import Frame
from optihold.runtime.laws.families.network import DEPTH
from optihold.runtime.laws.families.perceptron import Perceptron
from optihold.runtime.laws.families.regression import OUTLIER, SHIFT, Examples, fit_linear_part

# The frame ends this far beyond the data, in units of their extent. More extrapolates farther.
_FRAME_MARGIN = 0.5
# A state that moves by less than this share of a deviation as dear as the dearest start is given
# that extent: less lets the network react more to a state that it has never seen move.
_LEAST_EXTENT = 1e-3
# A smooth law's starts have this spread in its frame, if that magnifies them at most so many times.
# More lets the network bend sooner, and makes it rougher between the data.
_SPREAD, _MOST_MAGNIFIED = 0.5, 4.0
# The gate is open where the correction is this large beside the LQR input, for all but this share
# of such nodes. A wider gate keeps more of the network's errors from the equilibrium.
_NEEDED, _GATED_SHARE = 0.2, 0.02
# The least and the most radius of the gate, beside that of a usual start.
_RADII = 0.005, 0.7
# A start's cost counts as at least this share of a usual one's: less favours the equilibrium.
_COST_FLOOR = 0.01
# Under limits a slope holds only to the next corner. So it is used only between jumps, where
# samples are few, and for this share of the usual shift. More blurs the corners.
_SHIFT_UNDER_LIMITS = 0.5
# Errors count linearly this soon between jumps, so that the fit takes a side. Less is noisier.
_OUTLIER_AT_JUMPS = 0.5


def frame_for(case: Case, nodes: Nodes) -> Frame:
    """Each argument over its extent."""
    problem, extent = case.problem, abs(nodes.z).max(axis=0)
    unit = np.concatenate([problem.state_scale, *[problem.input_scale] * problem.memory])
    least = np.append(_LEAST_EXTENT * unit * nodes.value.max() ** 0.5, np.ones(len(case.extra)))
    extent = np.maximum(extent, least)
    y = nodes.z / extent
    low, high = y.min(axis=0, initial=0), y.max(axis=0, initial=0)
    return Frame(np.diag(1 / extent), low - _FRAME_MARGIN, high + _FRAME_MARGIN)


def _magnified(frame: Frame, starts: Array, size: int) -> Frame:
    """In many states each extent is set by a rare node, and usual arguments would be too small."""
    spread = np.sqrt(np.mean(frame(starts)[:, :size] ** 2)) + 1e-300
    factor = np.ones(starts.shape[1])
    factor[:size] = np.clip(_SPREAD / spread, 1, _MOST_MAGNIFIED)
    return Frame(factor * frame.transform, factor * frame.low, factor * frame.high)


def new_network(
    case: Case, nodes: Nodes, frame: Frame, width: int, outputs: int, random: np.random.Generator
) -> Perceptron:
    """One of zero output, with a gate that suits the data."""
    problem, factor = case.problem, frame.transform.diagonal()
    is_z = np.arange(len(factor)) < problem.start_size
    size = np.linalg.norm(frame(nodes.z) * is_z, axis=1)
    usual = np.median(size[nodes.period == 0]) or 1.0
    radius = np.quantile(np.append(size[nodes.relative > _NEEDED], usual), _GATED_SHARE)
    turn, angles = np.zeros(len(factor)), np.flatnonzero(problem.angle_periods)
    turn[angles] = 2 / (problem.angle_periods[angles] * factor[angles])
    turn[turn < 0.5] = 0  # An angle that goes less than half-way round needs no more features.
    sharpness = is_z / np.clip(radius, _RADII[0] * usual, _RADII[1] * usual) ** 2
    return Perceptron.new(
        sharpness, turn, "ramp" if problem.limits else "sine", (width, DEPTH, outputs), random
    )


def new_policy(
    cases: Sequence[Case], nodes: Nodes, width: int, random: np.random.Generator
) -> Policy:
    """The best linear correction, with outputs scaled to what is left to learn."""
    frame = frame_for(cases[0], nodes)
    if not (cases[0].problem.limits or cases[0].problem.periodic):
        frame = _magnified(frame, nodes.z[nodes.period == 0], cases[0].problem.start_size)
    net = new_network(cases[0], nodes, frame, width, cases[0].problem.m, random)
    unit = cases[0].problem.input_scale * np.median(nodes.start_cost) ** 0.5
    left = fit_linear_part(net, examples_of(cases, nodes, Policy(net, frame, unit)))
    left = np.maximum(left, 1e-3 * left.max() + 1e-12)
    net.layers[-1][:] /= left[:, None]
    return Policy(net, frame, unit * left)


def examples_of(
    cases: Sequence[Case], nodes: Nodes, policy: Policy, has_jumps: bool = False
) -> Examples:
    """To second order, a loop's excess cost is the sum of their squared errors."""
    scale, factor = policy.scale, policy.frame.transform.diagonal()
    cost: Array = nodes.start_cost + _COST_FLOOR * np.median(nodes.start_cost)
    chance = nodes.periods * np.sqrt(nodes.value) / cost
    slopes = nodes.slopes / np.outer(scale, factor[: nodes.slopes.shape[2]]).astype(np.float32)
    return Examples(
        y=policy.frame(nodes.z).astype(np.float32),
        values=(nodes.correction / scale).astype(np.float32),
        side=nodes.side.astype(np.float32),
        chance=chance,
        weight=nodes.periods / cost / chance,
        metric=np.mean([case.curvature for case in cases], axis=0) * np.outer(scale, scale),
        slopes=np.asarray(slopes, np.float32),
        shift=SHIFT * (_SHIFT_UNDER_LIMITS * has_jumps if cases[0].problem.limits else 1),
        outlier=_OUTLIER_AT_JUMPS if has_jumps else OUTLIER,
    )
