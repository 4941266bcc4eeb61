"""An inverted pendulum on a cart whose position is ignored. The angle is zero when upright."""

import numpy as np
import sympy as sp

import optihold as oh

source = "NoboruSakamoto/Stable-manifold-Ver5-edit"

theta, omega, u = sp.symbols("theta omega u")
m, length, J, g = sp.symbols("m l J g")

sin, cos = sp.sin(theta), sp.cos(theta)
torque = m * g * length * sin - m * length**2 * omega**2 * sin * cos - length * u * cos

plant = oh.Plant(
    states=[theta, omega],
    inputs=[u],
    dynamics=[omega, torque / (J + m * length**2 * sin**2)],
    parameters={m: 0.181, length: 0.297, J: 0.021287772, g: 9.81},
    name="pendulum",
)
problem = oh.Problem(plant, Q=np.diag([0.01, 0]), R=1.0, h=0.05, steps=4)
region = oh.Box([-1.2, -3], [1.2, 3])
starts = [(np.pi, 0)]
