"""An overhead crane that must lift its load over an obstacle, without swinging it fast."""

import numpy as np
import sympy as sp

import optihold as oh

source = "grampc/grampc, Crane_2D"

s, v, rope, v_rope, phi, omega = sp.symbols("s v r vr phi omega")  # s is the trolley's position.
a, a_rope = sp.symbols("a ar")
g, curvature, clearance = sp.symbols("g c d")  # The obstacle is a parabola, d below the rail.

load_position, load_depth = s + rope * sp.sin(phi), rope * sp.cos(phi)

plant = oh.Plant(
    states=[s, v, rope, v_rope, phi, omega],
    inputs=[a, a_rope],
    dynamics=[
        v,
        a,
        v_rope,
        a_rope,
        omega,
        -(g * sp.sin(phi) + a * sp.cos(phi) + 2 * v_rope * omega) / rope,
    ],
    parameters={g: 9.81, curvature: 0.2, clearance: 1.25},
    equilibrium=([2, 0, 2, 0, 0, 0], [0, 0]),
    name="crane_2d",
)
problem = oh.Problem(
    plant,
    Q=np.diag([1, 2, 2, 1, 1, 4]),
    R=0.05,
    h=0.05,
    steps=2,
    input_bounds=([-2, -2], [2, 2]),
    state_bounds=([-np.inf] * 5 + [-0.3], [np.inf] * 5 + [0.3]),
    constraints=[load_depth <= clearance + curvature * load_position**2],
)
region = oh.Box([-2, -0.5, 1.5, -0.3, -0.1, -0.2], [6, 0.5, 2.5, 0.3, 0.1, 0.2])
starts = [(-2, 0, 2, 0, 0, 0)]
