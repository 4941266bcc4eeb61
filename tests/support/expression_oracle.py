"""Ways to evaluate a plant's expressions: on the graph, in compiled kernels and with mpmath."""

import mpmath
import numpy as np
import sympy as sp

import optihold as oh
from optihold.codegen.ir.graph import evaluate

x, y = sp.symbols("x y")

# The orders of differentiation in (x, y), in the order in which results are listed.
ORDERS = [(0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2)]


def rates(plant, point):
    """dx/dt at the point (x, u), from the graph and with no compiler."""
    model = plant.model()
    values = dict(zip((*model.states, *model.inputs), point, strict=True))
    values.update(zip(model.parameters, plant.parameters.values(), strict=True))
    mass = np.eye(plant.n) if model.mass is None else [evaluate(row, values) for row in model.mass]
    return np.linalg.solve(mass, evaluate(model.forcing, values))


def compiled(expressions, parameters=None, **options):
    """A function from points (k, 2) to an array (k, expression, order).

    The state x stands still and y is the input, so one RK4 step of length 1 from zero takes each
    further state to its right-hand side.
    """
    count = len(expressions)
    plant = oh.Plant([x, *sp.symbols(f"e:{count}")], [y], [0, *expressions], parameters=parameters)
    kernels = oh.build(plant)

    def at(points, **more):
        points = np.array(points, dtype=float)
        starts = np.pad(points[:, :1], ((0, 0), (0, count)))
        flow = kernels.flow(starts, points[:, 1:], h=1.0, steps=1, order=2, **options, **more)
        slopes = [flow.dx[..., 0], flow.du[..., 0]]
        curvatures = [flow.dxx[..., 0, 0], flow.dux[..., 0, 0], flow.duu[..., 0, 0]]
        return np.stack([flow.x, *slopes, *curvatures], axis=-1)[:, 1:]

    return at


def by_mpmath(function, point):
    """The same for a function of two mpmath numbers, by differences at high precision."""
    with mpmath.workdps(40):
        return [float(mpmath.diff(function, tuple(map(mpmath.mpf, point)), k)) for k in ORDERS]
