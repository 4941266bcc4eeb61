"""A cooled tank for A → B → C and 2A → D, whose inputs cost only when moved. Time is in hours."""

import numpy as np
import sympy as sp

import optihold as oh

source = "do-mpc/do-mpc, CSTR"

c_a, c_b, T, T_jacket = sp.symbols("c_a c_b T_R T_K")  # mol/l and °C.
flow, heat = sp.symbols("flow heat")  # Tank volumes an hour, and kJ/h into the jacket.
k_1, k_3, E_1, E_3, H_ab, H_bc, H_ad = sp.symbols("k_1 k_3 E_1 E_3 H_ab H_bc H_ad")
c_in, T_in, rho, Cp, volume = sp.symbols("c_in T_in rho C_p V")
k_wall, area, jacket_capacity = sp.symbols("k_w A C_K")

kelvin = T + 273.15
a_to_b = k_1 * sp.exp(-E_1 / kelvin) * c_a
b_to_c = k_1 * sp.exp(-E_1 / kelvin) * c_b
a_to_d = k_3 * sp.exp(-E_3 / kelvin) * c_a**2
released = -(H_ab * a_to_b + H_bc * b_to_c + H_ad * a_to_d)
through_wall = k_wall * area * (T - T_jacket)

# It yields 0.6 mol/l of B, one degree below the limit on the temperature.
steady = np.array([0.7049695785901807, 0.6, 139, 137.5367687430456])
steady_input = np.array([11.745872554837044, -1268.4459120286308])

plant = oh.Plant(
    states=[c_a, c_b, T, T_jacket],
    inputs=[flow, heat],
    dynamics=[
        flow * (c_in - c_a) - a_to_b - a_to_d,
        a_to_b - b_to_c - flow * c_b,
        flow * (T_in - T) + (released - through_wall / volume) / (rho * Cp),
        (heat + through_wall) / jacket_capacity,
    ],
    parameters={
        k_1: 1.287e12,
        k_3: 9.043e9,
        E_1: 9758.3,
        E_3: 8560,
        H_ab: 4.2,
        H_bc: -11,
        H_ad: -41.85,
        c_in: 5.1,
        T_in: 130,
        rho: 0.9342,
        Cp: 3.01,
        volume: 10.01,
        k_wall: 4032,
        area: 0.215,
        jacket_capacity: 10,
    },
    equilibrium=(steady, steady_input),
    name="cstr_rate",
)
lower, upper = [0.1, 0.1, 50, 50], [2, 2, 140, 140]
problem = oh.Problem(
    plant,
    Q=np.diag([1, 1, 0, 0]),
    R=0,
    h=0.005,
    steps=6,
    input_bounds=([5, -8500], [100, 0]),
    state_bounds=(lower, upper),
    rate_weight=[1e-5, 2.5e-10],
    rate_bounds=([-2, -500], [2, 500]),
)
reach = np.array([0.5, 0.4, 8, 8])
region = oh.Box(steady - reach, np.minimum(steady + reach, upper))
starts = [(0.8, 0.5, 134.14, 130)]
