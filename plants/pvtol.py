"""A vertical take-off aircraft in a plane, hovering on a vectored thrust."""

import numpy as np
import sympy as sp

import optihold as oh

source = "python-control, PVTOL"

x, y, theta, vx, vy, omega = sp.symbols("x y theta v_x v_y omega")
side, thrust = sp.symbols("F_1 F_2")  # Forces across and along the body.
m, J, r, g, c = sp.symbols("m J r g c")  # r is the thrust's lever arm, c the drag coefficient.

plant = oh.Plant(
    states=[x, y, theta, vx, vy, omega],
    inputs=[side, thrust],
    dynamics=[
        vx,
        vy,
        omega,
        (side * sp.cos(theta) - thrust * sp.sin(theta) - c * vx) / m,
        (side * sp.sin(theta) + thrust * sp.cos(theta) - c * vy) / m - g,
        r * side / J,
    ],
    parameters={m: 4.0, J: 0.0475, r: 0.25, g: 9.8, c: 0.05},
    equilibrium=([0, 0, 0, 0, 0, 0], [0, m * g]),
    name="pvtol",
)
Q = np.diag([100, 10, 36 / np.pi, 0, 0, 0])
problem = oh.Problem(plant, Q=Q, R=np.diag([10, 1]), h=0.1, steps=4)
region = oh.Box([-2, -2, -0.5, -1, -1, -1], [2, 2, 0.5, 1, 1, 1])
starts = [(2, 1, 0, 0, 0, 0)]
