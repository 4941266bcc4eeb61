"""A two-wheeled robot that follows a reference moving straight ahead at unit speed."""

import numpy as np
import sympy as sp

import optihold as oh

source = "Oishi and Sakamoto, arXiv:2112.14507"

a, b, theta = sp.symbols("a b theta")  # Errors in position, along and across, and in heading.
v, omega = sp.symbols("v omega")  # Corrections to the speed and the rate of turn.

plant = oh.Plant(
    states=[a, b, theta],
    inputs=[v, omega],
    dynamics=[sp.cos(theta) - 1 + v - b * omega, sp.sin(theta) + a * omega, omega],
    name="robot",
)
problem = oh.Problem(plant, Q=np.eye(3), R=np.eye(2), h=1.0, steps=10)
region = oh.Box([-1, -1, -2], [1, 1, 2])
starts = [(0, 0, np.pi)]
