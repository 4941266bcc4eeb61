"""The currents of a permanent-magnet synchronous motor at constant speed, in the rotor's frame."""

import numpy as np
import sympy as sp

import optihold as oh

source = "grampc/grampc, PMSM"

i_d, i_q, u_d, u_q = sp.symbols("i_d i_q u_d u_q")  # A and V.
R, L, flux, speed, demand = sp.symbols("R L psi w i_ref")  # The speed is electrical, in rad/s.

max_current, max_voltage = 10, 560 / np.sqrt(3)  # What a 560 V link gives each phase.

plant = oh.Plant(
    states=[i_d, i_q],
    inputs=[u_d, u_q],
    dynamics=[
        (u_d - R * i_d + speed * L * i_q) / L,
        (u_q - R * i_q - speed * (L * i_d + flux)) / L,
    ],
    parameters={R: 3.5, L: 0.0175, flux: 0.17, speed: 1200, demand: 9.5},
    equilibrium=([0, demand], [-speed * L * demand, R * demand + speed * flux]),
    name="pmsm",
)
problem = oh.Problem(
    plant,
    Q=np.diag([8, 200]),
    R=0.001,
    h=125e-6,
    steps=2,
    input_bounds=(-max_voltage, max_voltage),
    constraints=[u_d**2 + u_q**2 <= max_voltage**2, i_d**2 + i_q**2 <= max_current**2],
)
region = oh.Box([-3, 0], [3, max_current])
starts = [(0, 0), (0, -9.5)]
