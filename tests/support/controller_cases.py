"""Controllers' problems on the arm, and closed loops that SciPy integrates."""

import functools

import numpy as np
import scheduled_arm as arm
from scipy.integrate import solve_ivp

import optihold as oh

FREE = arm.problem.replace(steps=8)
BOUNDED = FREE.replace(input_bounds=(-6.5, 6.5))
# One build serves every limit, a rate and a delay of 1.5 periods.
LIMITED = BOUNDED.replace(
    state_bounds=([None, -1.2], [None, 1.2]),
    rate_bounds=(-2, 2),
    rate_weight=0.05,
    delay=0.15,
    constraints=[arm.tau**2 <= 40],
)


@functools.cache
def law():
    return BOUNDED.design(arm.region, family="polynomial", tolerance=1e-2, effort=0.1)


def angle_sensor(**changes):
    given = {"estimate": ["m"], "process_noise": [1e-8, 1e-6, 1e-4], "measurement_noise": 1e-6}
    return oh.Estimator([arm.theta], **given | changes)


def flow(x, u, time, mass=1.0):
    def rate(_, y):
        return y[1], (u[0] - 5 * mass * np.sin(y[0]) - 0.1 * y[1]) / (mass / 4)

    return solve_ivp(rate, (0, time), x, "DOP853", rtol=1e-10, atol=1e-12).y[:, -1] if time else x


def closed_loop(problem, step, x0, periods, mass=1.0):
    """States and inputs, where step(k, x) gives each input."""
    whole, lag = divmod(round(problem.delay, 9), problem.h)
    x, u = [np.array(x0, float)], [problem.plant.equilibrium[1]] * (int(whole) + 1)
    for k in range(periods):
        u.append(np.array(step(k, x[-1].copy())))
        x.append(flow(flow(x[-1], u[k], lag, mass), u[k + 1], problem.h - lag, mass))
    return np.array(x), np.array(u[int(whole) + 1 :])
