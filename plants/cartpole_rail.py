"""A pendulum to swing up on a motor-driven cart with a short rail. The angle is zero upright."""

import numpy as np
import sympy as sp

import optihold as oh

source = "hshose/Adaptive-AMPC-Cartpole"

p, theta, v, omega, voltage = sp.symbols("p theta v omega volt")
M, m_rod, m_tip, L, g = sp.symbols("M m_rod m_tip L g")  # M includes the motor's inertia.
gain, drag, friction = sp.symbols("k_u b_v b_omega")  # drag includes the motor's back EMF.

mass = M + m_rod + m_tip
moment = (m_rod / 2 + m_tip) * L
inertia = moment**2 / (m_rod + m_tip) + (m_rod / 12 + m_tip) * L**2  # As published.

sin, coupling = sp.sin(theta), moment * sp.cos(theta)
push = gain * voltage - drag * v + moment * omega**2 * sin
toppling, braking = moment * g * sin, friction * omega
determinant = mass * inertia - coupling**2

plant = oh.Plant(
    states=[p, theta, v, omega],
    inputs=[voltage],
    dynamics=[
        v,
        omega,
        # The pivot's slight friction acts on the cart with the published sign.
        (inertia * push - coupling * (toppling + braking)) / determinant,
        (mass * (toppling - braking) - coupling * push) / determinant,
    ],
    parameters={
        M: 0.7213426947227305,
        m_rod: 0.23,
        m_tip: 0.02,
        L: 0.6393037858519218,
        g: 9.81,
        gain: 1.3002429170001302,
        drag: 7.92204723902305,
        friction: 2.073799633807001e-4,
    },
    name="cartpole_rail",
)
# The diagonal of the published cost's quadratic part: p² and kinetic less potential energy.
weights = [sp.S.One, moment * g / 2, mass / 2, inertia / 2]
problem = oh.Problem(
    plant,
    Q=[float(weight.subs(plant.parameters)) for weight in weights],
    R=0.01,
    h=0.16,
    steps=8,
    input_bounds=([-9], [9]),
    state_bounds=([-0.35, -np.inf, -np.inf, -np.inf], [0.35, np.inf, np.inf, np.inf]),
)
region = oh.Box([-0.35, -np.pi, -1.2, -10], [0.35, np.pi, 1.2, 10])
starts = [(0, 0.99 * np.pi, 0, 0)]
