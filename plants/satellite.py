"""A rigid satellite's attitude, turned by three torques.

The attitude is a unit quaternion's vector part: with the scalar part as a state too, the plant
would not be stabilisable.
"""

import numpy as np
import sympy as sp

import optihold as oh

source = "Tenavi/QRnet, satellite"

q = sp.Matrix(sp.symbols("q_x q_y q_z"))
omega = sp.Matrix(sp.symbols("omega_x omega_y omega_z"))
torque = sp.Matrix(sp.symbols("tau_x tau_y tau_z"))
Jxx, Jyy, Jzz, Jxy, Jxz, Jyz = sp.symbols("J_xx J_yy J_zz J_xy J_xz J_yz")

J = sp.Matrix([[Jxx, Jxy, Jxz], [Jxy, Jyy, Jyz], [Jxz, Jyz, Jzz]])
q0 = sp.sqrt(1 - q.dot(q))

plant = oh.Plant(
    states=[*q, *omega],
    inputs=torque,
    dynamics=[*(q0 * omega + q.cross(omega)) / 2, *(-omega.cross(J * omega) - torque)],
    mass_matrix=sp.diag(sp.eye(3), J),
    parameters={Jxx: 59.22, Jyy: 40.56, Jzz: 57.6, Jxy: -1.14, Jxz: -0.8, Jyz: 0.1},
    name="satellite",
)
problem = oh.Problem(plant, Q=0.5 * np.eye(6), R=0.5 * np.eye(3), h=1.0, steps=2)
reach = np.repeat([0.35, 0.05], 3)
region = oh.Box(-reach, reach)
starts = [(0.4, -0.4, 0.3, 0.05, -0.05, 0.05)]
