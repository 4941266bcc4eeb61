"""A pendulum balanced on a cart that a force drives. The angle is zero when upright."""

import numpy as np
import sympy as sp

import optihold as oh

source = "acados, pendulum on a cart"

x, theta, v, omega, force = sp.symbols("x theta v omega F")
M, m, length, g = sp.symbols("M m l g")  # The masses of the cart and of the bob.

sin, cos = sp.sin(theta), sp.cos(theta)
effective_mass = M + m - m * cos**2
push = force - m * length * omega**2 * sin

plant = oh.Plant(
    states=[x, theta, v, omega],
    inputs=[force],
    dynamics=[
        v,
        omega,
        (push + m * g * sin * cos) / effective_mass,
        (push * cos + (M + m) * g * sin) / (length * effective_mass),
    ],
    parameters={M: 1.0, m: 0.1, length: 0.8, g: 9.81},
    name="cart_pole",
)
Q = np.diag([1000, 1000, 0.01, 0.01])
problem = oh.Problem(plant, Q=Q, R=0.01, h=0.05, steps=4)
bounded_problem = oh.Problem(plant, Q=Q, R=0.01, h=0.05, steps=4, input_bounds=([-80], [80]))
region = oh.Box([-1, -0.8, -1, -1], [1, 0.8, 1, 1])
starts = [(0, np.pi, 0, 0)]
