"""The van der Pol oscillator, brought from its limit cycle to rest."""

import numpy as np
import sympy as sp

import optihold as oh

source = "Tenavi/QRnet, van der Pol"

x, v, u = sp.symbols("x v u")
mu, b = sp.symbols("mu b")

plant = oh.Plant(
    states=[x, v],
    inputs=[u],
    dynamics=[v, mu * (1 - x**2) * v - x + b * u],
    parameters={mu: 2.0, b: 1.5},
    name="van_der_pol",
)
Q = np.diag([0.25, 0.5])
problem = oh.Problem(plant, Q=Q, R=2.0, h=0.1, steps=4)
bounded_problem = oh.Problem(plant, Q=Q, R=2.0, h=0.1, steps=4, input_bounds=([-1], [1]))
region = oh.Box([-3, -4], [3, 4])
starts = [(2.31568765, -1.15995458), (1.51730831, -2.86720855)]
