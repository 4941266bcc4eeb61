"""A reluctance machine at constant speed. Its currents follow from the fluxes only implicitly."""

import sympy as sp

import optihold as oh

source = "acados/acados, examples/acados_python/rsm_example/main.py"

psi_d, psi_q, i_d, i_q, u_d, u_q = sp.symbols("psi_d psi_q i_d i_q u_d u_q")  # V s, A and V.
R, speed, d_ref, q_ref = sp.symbols("R w i_d_ref i_q_ref")

flux_d = -0.004215858085639979 * i_d + (
    0.8834738694115108 * sp.exp(-8.413493151721978e-5 * i_q**2) * sp.atan(0.1416834085282644 * i_d)
)
flux_q = 0.0104488335702649 * i_q + 0.06649036351062812 * sp.exp(-(i_d**2) / 72) * sp.atan(i_q)
rest_d, rest_q = (flux.subs({i_d: d_ref, i_q: q_ref}) for flux in (flux_d, flux_q))

plant = oh.Plant(
    states=[psi_d, psi_q],
    inputs=[u_d, u_q],
    dynamics=[u_d - R * i_d + speed * psi_q, u_q - R * i_q - speed * psi_d],
    algebraic_states=[i_d, i_q],
    algebraic_equations=[psi_d - flux_d, psi_q - flux_q],
    algebraic_guess=[d_ref, q_ref],
    parameters={R: 0.4, speed: 300, d_ref: -20, q_ref: 20},
    equilibrium=([rest_d, rest_q], [R * d_ref - speed * rest_q, R * q_ref + speed * rest_d]),
    name="rsm_dae",
)
max_u_q = 580 / 3**0.5  # What a 580 V link gives each phase.
problem = oh.Problem(
    plant,
    Q=500,
    R=1e-4,
    h=0.0008,
    input_bounds=([None, -max_u_q], [None, max_u_q]),
    constraints=[u_d**2 + u_q**2 <= 0.333 * 580**2],
)
region = oh.Box([-0.99, 0.01], [-0.87, 0.25])  # Short of the fold, where the iron saturates.
starts = [(0, 0)]
