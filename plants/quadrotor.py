"""The Crazyflie quadrotor, hovering at half a metre.

The attitude is a unit quaternion's vector part: with the scalar part as a state too, the plant
would not be stabilisable. Velocities are in body axes, and the rotors' speeds in 1000 rev/min.
"""

import numpy as np
import sympy as sp

import optihold as oh

source = "bcbarbara/crazyflie_nmpc"

position = sp.Matrix(sp.symbols("x y z"))
q = sp.Matrix(sp.symbols("q_x q_y q_z"))
v = sp.Matrix(sp.symbols("v_x v_y v_z"))
omega = sp.Matrix(sp.symbols("omega_x omega_y omega_z"))
rotors = sp.symbols("w_1:5")
g, m, arm, Ct, Cd, Jxy, Jz = sp.symbols("g m l C_t C_d J_xy J_z")

q0 = sp.sqrt(1 - q.dot(q))
world_velocity = v + 2 * q.cross(q.cross(v)) + 2 * q0 * q.cross(v)
up = sp.Matrix([0, 0, 1])
body_up = up + 2 * q.cross(q.cross(up)) - 2 * q0 * q.cross(up)

s1, s2, s3, s4 = (speed**2 for speed in rotors)
thrust = Ct * (s1 + s2 + s3 + s4)
wx, wy, wz = omega

plant = oh.Plant(
    states=[*position, *q, *v, *omega],
    inputs=rotors,
    dynamics=[
        *world_velocity,
        *(q0 * omega + q.cross(omega)) / 2,
        *(thrust / m * up - g * body_up - omega.cross(v)),
        (Ct * arm * (s3 + s4 - s1 - s2) + (Jxy - Jz) * wy * wz) / Jxy,
        (Ct * arm * (s2 + s3 - s1 - s4) + (Jz - Jxy) * wx * wz) / Jxy,
        Cd * (s2 + s4 - s1 - s3) / Jz,
    ],
    parameters={
        g: 9.8066,
        m: 0.033,
        arm: 0.0325,
        Ct: 3.25e-4,
        Cd: 7.9379e-6,
        Jxy: 1.395e-5,
        Jz: 2.173e-5,
    },
    equilibrium=([0, 0, 0.5] + [0] * 9, [sp.sqrt(m * g / (4 * Ct))] * 4),
    name="quadrotor",
)
Q = np.diag([120, 100, 100, 1e-3, 1e-3, 1e-3, 0.7, 1, 4, 1e-5, 1e-5, 10])
problem = oh.Problem(plant, Q=Q, R=0.06 * np.eye(4), h=0.05, steps=2)
hover, reach = plant.nominal_point[0], np.repeat([0.2, 0.1, 0.3, 0.3], 3)
region = oh.Box(hover - reach, hover + reach)
starts = [(0,) * 12]
