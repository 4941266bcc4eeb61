"""A tubular reactor in ten linear finite elements, driven by the flux at its far end.

The profile obeys y_t = 2 y_ss − y_s + y + 0.2 y² along s from 0 to 1.
"""

import sympy as sp

import optihold as oh

source = "grampc/grampc, examples/Reactor_PDE"

y, flux = sp.symbols("y0:11"), sp.Symbol("flux")
length, growth = sp.Rational(1, 10), sp.Rational(1, 5)

mass, forcing = sp.zeros(11), sp.zeros(11, 1)
for left in range(10):
    slope = (y[left + 1] - y[left]) / length
    for own, other, sign in ((left, left + 1, 1), (left + 1, left, -1)):
        a, b = y[own], y[other]
        mass[own, own] += length / 3
        mass[own, other] += length / 6
        forcing[own] += (2 * sign - length / 2) * slope
        forcing[own] += length * ((2 * a + b) / 6 + growth * (3 * a**2 + 2 * a * b + b**2) / 12)
forcing[10] += 2 * flux

profile = [2.0, 1.992831536833345, 1.9710250426751248, 1.9340309499499277, 1.881408568879645]
profile += [1.8128321546042334, 1.7280946133925341, 1.6271086522976297, 1.5099052470337224]
profile += [1.3766293779144718, 1.227533059430228]

plant = oh.Plant(
    states=y,
    inputs=[flux],
    dynamics=forcing,
    mass_matrix=mass,
    equilibrium=(profile, [-1.568330840956677]),
    name="reactor_pde",
)
problem = oh.Problem(plant, Q=5, R=0.5, h=0.005, input_bounds=(-2, 2))
region = oh.Box([value - 0.3 for value in profile], [value + 0.3 for value in profile])
starts = [(1, 0.997, 0.9876, 0.9717, 0.9491, 0.9195, 0.8829, 0.839, 0.7878, 0.7294, 0.6637)]
