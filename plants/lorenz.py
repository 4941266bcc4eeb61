"""The chaotic Lorenz system, steered to the origin through its first equation."""

import numpy as np
import sympy as sp

import optihold as oh

source = "jborggaard/QQR, example 4"

x, y, z, u = sp.symbols("x y z u")
sigma, rho, beta = sp.symbols("sigma rho beta")

plant = oh.Plant(
    states=[x, y, z],
    inputs=[u],
    dynamics=[sigma * (y - x) + u, x * (rho - z) - y, x * y - beta * z],
    parameters={sigma: 10, rho: 28, beta: 8 / 3},
    name="lorenz",
)
problem = oh.Problem(plant, Q=np.eye(3), R=1.0, h=0.05, steps=6)
region = oh.Box([-5, -5, -5], [5, 5, 5])
starts = [(10, 10, 10)]
