"""The F-8 Crusader's pitching motion near stall. It is not affine in the input."""

import numpy as np
import sympy as sp

import optihold as oh

source = "Garrard and Jordan 1977, as restated in cnick1/PPR and mintOC"

alpha, theta, q = sp.symbols("alpha theta q")  # Angle of attack, pitch angle and pitch rate.
delta = sp.Symbol("delta")  # Tail deflection.

# The coefficients are fits to aerodynamic data.
lift = -0.877 * alpha + 0.47 * alpha**2 + 3.846 * alpha**3 - 0.019 * theta**2
tail_lift = -0.215 * delta + 0.28 * delta * alpha**2 + 0.47 * delta**2 * alpha + 0.63 * delta**3
moment = -4.208 * alpha - 0.47 * alpha**2 - 3.564 * alpha**3 - 0.396 * q
tail_moment = -20.967 * delta + 6.265 * delta * alpha**2 + 46 * delta**2 * alpha + 61.4 * delta**3

plant = oh.Plant(
    states=[alpha, theta, q],
    inputs=[delta],
    dynamics=[q * (1 - 0.088 * alpha - alpha**2) + lift + tail_lift, q, moment + tail_moment],
    name="f8",
)
problem = oh.Problem(plant, Q=0.25 * np.eye(3), R=1.0, h=0.1, steps=4)
region = oh.Box([-0.4, -0.2, -0.2], [0.4, 0.2, 0.2])
starts = [(np.radians(degrees), 0, 0) for degrees in (25, 27, 30)]
