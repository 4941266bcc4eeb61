"""Swing up a pendulum on a short rail, with a slew limit on the voltage and a late actuator.

Run it with Python, or give it to the command line: optihold solve examples/delayed_cart.py
"""

import numpy as np

import optihold as oh
from optihold import plants

RAIL, SLEW = 0.3, 6.0  # m to either side, and V a period.

problem = oh.Problem(
    plants.load("cartpole_rail").plant,  # States p, theta, v and omega; the input is a voltage.
    Q=[1, 0.4, 0.5, 0.02],
    R=0.01,
    h=0.1,
    input_bounds=(-9, 9),
    state_bounds=([-RAIL, None, None, None], [RAIL, None, None, None]),
    rate_bounds=(-SLEW, SLEW),
    delay=0.15,
)
starts = [(0, np.pi, 0, 0)]

if __name__ == "__main__":
    best = problem.solve(starts[0])
    print(f"Cost: {best.cost:.6g}")
    print(f"Active limits: {'; '.join(best.active)}")
    print(f"Farthest sample: {np.abs(best.x[:, 0]).max():.4f} m")
    print(f"Largest change: {np.abs(np.diff(best.u, axis=0, prepend=0)).max():.4f} V")

    # The inputs that are still on their way belong to the start: with them, the plan carries on.
    later = problem.solve(best.x[5], previous=best.u[:5])
    print(f"Input at sample 5: planned {best.u[5, 0]:.4f} V, solved anew {later.u[0, 0]:.4f} V")

    try:
        problem.solve([0.29, 0, 1.0, 0])
    except oh.InfeasibleError as error:
        print(f"Rushing at the rail's end: {error}")
