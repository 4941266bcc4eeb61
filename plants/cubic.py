"""One state, unstable at the origin, whose continuous-time optimal law has a closed form."""

import sympy as sp

import optihold as oh

source = "jborggaard/QQR, example 7"

x, u = sp.symbols("x u")

plant = oh.Plant(states=[x], inputs=[u], dynamics=[x - x**3 + u], name="cubic")
problem = oh.Problem(plant, Q=0.5, R=0.5, h=0.1, steps=4)
region = oh.Box([-2], [2])
starts = [(0.25,), (1.25,)]
