"""One axis of a ball on a tilting plate, which must stop just short of the edge."""

import numpy as np
import sympy as sp

import optihold as oh

source = "grampc/grampc, BallOnPlate"

position, speed, tilt = sp.symbols("p v a")  # m, m/s and rad.
rolling, lever = sp.symbols("k d")  # What a radian of tilt adds to dv/dt and to dp/dt, negated.

plant = oh.Plant(
    states=[position, speed],
    inputs=[tilt],
    dynamics=[speed - lever * tilt, -rolling * tilt],
    parameters={rolling: 7.01, lever: 0.04},
    equilibrium=([-0.2, 0], [0]),
    name="ball_on_plate",
)
problem = oh.Problem(
    plant,
    Q=np.diag([50, 5]),
    R=90,
    h=0.01,
    steps=2,
    input_bounds=([-0.0524], [0.0524]),
    state_bounds=([-0.21, -0.1], [0.2, 0.1]),  # The published edge is at the target, -0.2.
)
region = oh.Box([-0.21, -0.08], [0.1, 0.08])
starts = [(0.1, 0.01)]
