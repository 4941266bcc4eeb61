"""An arm whose mass and target angle are parameters. It is also a file for the command line."""

import sympy as sp

import optihold as oh

theta, omega, tau, m, target, friction = sp.symbols("theta omega tau m target friction")
plant = oh.Plant(
    [theta, omega],
    [tau],
    [omega, (tau - 5 * m * sp.sin(theta) - friction * omega) / (m / 4)],
    parameters={m: 1.0, target: 1.0, friction: 0.1},
    equilibrium=([target, 0], None),
    name="arm",
)
problem = oh.Problem(plant, Q=[10, 1], R=0.5, h=0.1, steps=2)
region = oh.Box([0, -2], [2, 2])
