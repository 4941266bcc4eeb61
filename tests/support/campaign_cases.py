"""The campaigns whose checkpoints are kept in fixtures/, as each format version wrote them."""

import numpy as np
import sympy as sp

import optihold as oh
from optihold import plants

ROBOT = plants.load("robot").problem
STARTS = np.array([[0, 0, 3], [1, -1, 2], [1e200, 0, 0], [4, 4, 3], [0.1, 0.2, 0.3], [-1, 0, 1]])
SETTINGS = {"method": "multiple-shooting", "chunk_size": 2}


def campaigns():
    """A problem and its starts, by name."""
    v, u, k = sp.Symbol("v", positive=True), *sp.symbols("u k")
    drag = oh.Plant([v], [u], [u - k * v * sp.Abs(v)], parameters={k: 1})
    general = oh.Problem(drag, h=0.1, running_cost=k * v**2 + v**4 + u**2, input_bounds=(-5, None))
    return {
        "coarse": (ROBOT.replace(h=2, steps=1), STARTS),
        "automatic": (ROBOT.replace(steps=None), STARTS[[0, 1, 4, 5]]),
        "assumed": (general, np.array([[1], [-1], [0.5]])),
    }
