"""An upright arm on a geared DC motor. Its winding settles in a microsecond: very stiff."""

import numpy as np
import sympy as sp

import optihold as oh

source = "Optihold's own"

theta, omega, current, volts = sp.symbols("theta omega current volts")
gravity, friction, torque, R, L, emf = sp.symbols("g_l b k_t R L k_e")  # Torques per inertia.

plant = oh.Plant(
    states=[theta, omega, current],
    inputs=[volts],
    dynamics=[
        omega,
        gravity * sp.sin(theta) - friction * omega + torque * current,
        (volts - R * current - emf * omega) / L,
    ],
    parameters={gravity: 19.62, friction: 0.2, torque: 12, R: 2, L: 2e-6, emf: 0.6},
    name="geared_arm",
)
problem = oh.Problem(plant, Q=np.diag([10, 0.1, 0]), R=0.1, h=0.05, input_bounds=(-6, 6))
region = oh.Box([-1, -2, -1], [1, 2, 1])
starts = [(1.2, 0, 0)]
