"""Second derivatives along solved trajectories, by a Riccati sweep over many of them at once."""

from collections.abc import Sequence

import numpy as np

from optihold.base.arrays import Array
from optihold.runtime.design.nodes import Sample
from optihold.runtime.design.work import Work, of_periods
from optihold.runtime.laws.families.fit_data import Indices
from optihold.runtime.problem.sampled import SampledProblem

# Numbers held for the trajectories of one sweep: more take fewer calls, and more memory.
_BATCH_NUMBERS = 2**21
# Beyond this many periods, LQR's cost stands in. More are exact further on, by a longer loop.
_MOST_PERIODS = 1000
# A sweep's work on one period, in Newton iterations of the compiled solver.
_SWEEP_PASSES = 6
# An input's curvature counts as at least this share of that at the equilibrium. It vanishes at a
# fold, where less lets a fit stray further.
_LEAST_CURVATURE = 0.02
# Leaving a bound costs in proportion to the error, and is given the curvature that costs the same
# at this share of the way to the equilibrium. Less weighs saturated inputs more.
_ERROR_AT_BOUND = 0.5
# An input this near a bound, as a share of its scale, is held by it.
_ON_BOUND = 1e-6


def curvatures(
    problem: SampledProblem, samples: Sequence[Sample], work: Work
) -> tuple[Array, Array]:
    """∇²V at all the samples' nodes, and each input's curvature c: an error δ costs c δ² / 2."""
    found: dict[int, tuple[Array, Array]] = {}
    horizons = np.array([min(sample.path.horizon, _MOST_PERIODS) for sample in samples])
    waiting = np.argsort(-horizons, kind="stable").tolist()
    while waiting:
        count = max(_BATCH_NUMBERS // (horizons[waiting[0]] * (problem.n + problem.m) ** 2), 1)
        rows, waiting = waiting[:count], waiting[count:]
        hessian, curvature = _sweep(problem, [samples[i] for i in rows], horizons[rows])
        for column, i in enumerate(rows):
            kept = np.minimum(samples[i].nodes.period, horizons[i] - 1), column
            found[i] = hessian[kept], curvature[kept]
    work.done += of_periods(problem, _SWEEP_PASSES * horizons.sum(), problem.steps)
    hessians, inputs = zip(*(found[i] for i in range(len(samples))), strict=True)
    return np.concatenate(hessians), np.concatenate(inputs)


def _sweep(
    problem: SampledProblem, samples: Sequence[Sample], horizons: Indices
) -> tuple[Array, Array]:
    """`samples` come longest first, so those that have a period are always the first few."""
    n, m, S = problem.n, problem.m, problem.lqr.S
    x, u = np.zeros((horizons[0] + 1, len(samples), n)), np.zeros((horizons[0], len(samples), m))
    for i, sample in enumerate(samples):
        states, inputs = sample.path.guess()
        x[: horizons[i] + 1, i], u[: horizons[i], i] = (
            states[: horizons[i] + 1],
            inputs[: horizons[i]],
        )
    p = 2 * (x[horizons, np.arange(len(samples))] - problem.x_eq) @ S
    P = np.tile(2 * S, (len(samples), 1, 1))
    hessian, curvature = np.zeros((*u.shape[:2], n, n)), np.zeros_like(u)
    usual, room = resting_curvature(problem), _ON_BOUND * problem.input_scale
    usual_error = _ERROR_AT_BOUND * np.minimum(
        problem.upper - problem.u_eq, problem.u_eq - problem.lower
    )
    with np.errstate(all="ignore"):
        for k in reversed(range(horizons[0])):
            rows = slice(int((horizons > k).sum()))
            period = problem.expand(x[k, rows], u[k, rows], p[rows])
            J = period.jacobian
            slope = period.gradient + (p[rows, None] @ J)[:, 0]
            H = period.hessian + J.transpose(0, 2, 1) @ P[rows] @ J
            H = np.where(np.isfinite(H), H, 0)
            own = H[:, n:, n:].diagonal(axis1=1, axis2=2)
            free = (problem.lower + room < u[k, rows]) & (u[k, rows] < problem.upper - room)
            free &= own > 0
            block = np.where(free[:, None] & free[..., None], H[:, n:, n:], np.eye(m))
            gain = -_inverse(block) @ (H[:, n:, :n] * free[..., None])
            p[rows] = slope[:, :n] + (slope[:, None, n:] @ gain)[:, 0]
            P[rows] = hessian[k, rows] = H[:, :n, :n] + H[:, :n, n:] @ gain
            held = 2 * np.nan_to_num(abs(slope[:, n:])) / usual_error
            curvature[k, rows] = np.maximum(own, _LEAST_CURVATURE * usual) + held
    return np.where(np.isfinite(hessian), hessian + hessian.swapaxes(2, 3), 0) / 2, curvature


def resting_curvature(problem: SampledProblem) -> Array:
    """Each input's curvature at the equilibrium."""
    n, lqr = problem.n, problem.lqr
    period = problem.expand(problem.x_eq[None], problem.u_eq[None], np.zeros((1, n)))
    return np.diag(period.hessian[0, n:, n:] + 2 * lqr.B.T @ lqr.S @ lqr.B)


def _inverse(blocks: Array) -> Array:
    if blocks.shape[1] == 1:
        return 1 / blocks
    singular = ~(abs(np.linalg.det(blocks)) > 0)
    return np.asarray(
        np.linalg.inv(np.where(singular[:, None, None], np.eye(blocks.shape[1]), blocks))
    )
