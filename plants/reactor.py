"""A stirred tank with an exothermic reaction, a cooling jacket and a level. Time is in minutes."""

import numpy as np
import sympy as sp

import optihold as oh

source = "acados, CSTR"

c, T, level = sp.symbols("c T level")  # kmol/m³, K and m.
coolant, outflow = sp.symbols("T_c F")  # K and m³/min.
F0, T0, c0, r, k0, activation, U, rho, Cp, dH = sp.symbols("F_0 T_0 c_0 r k_0 E_R U rho C_p dH")

area = sp.pi * r**2
dilution = F0 / (area * (level + 1e-5))
reaction = k0 * sp.exp(-activation / T) * c

# The published steady state is rounded. This one solves the equations at the same level and inputs.
published = np.array([0.878, 324.5, 0.659])
steady = np.array([0.8778267358503076, 324.496252522316, 0.659])
steady_input = np.array([300, 0.1])

plant = oh.Plant(
    states=[c, T, level],
    inputs=[coolant, outflow],
    dynamics=[
        dilution * (c0 - c) - reaction,
        dilution * (T0 - T) + (2 * U / r * (coolant - T) - dH * reaction) / (rho * Cp),
        (F0 - outflow) / area,
    ],
    parameters={
        F0: 0.1,
        T0: 350,
        c0: 1,
        r: 0.219,
        k0: 7.2e10,
        activation: 8750,
        U: 54.94,
        rho: 1000,
        Cp: 0.239,
        dH: -5e4,
    },
    equilibrium=(steady, steady_input),
    name="reactor",
)
Q, R = np.diag(published**-2), np.diag(steady_input**-2)
problem = oh.Problem(plant, Q=Q, R=R, h=0.25, steps=10)
bounds = ([285, 0.085], [315, 0.115])
bounded_problem = oh.Problem(plant, Q=Q, R=R, h=0.25, steps=10, input_bounds=bounds)
reach = np.array([0.1, 5, 0.1])
region = oh.Box(steady - reach, steady + reach)
starts = [(0.0439, 243.375, 0.3295)]
