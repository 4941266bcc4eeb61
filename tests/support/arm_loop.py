"""The arm of scheduled_arm.py behind an estimator, and its closed loop by SciPy alone."""

from functools import cache

import numpy as np
from scheduled_arm import m, problem, theta
from scipy.integrate import solve_ivp

import optihold as oh

estimator = oh.Estimator(
    [theta], estimate=[m], process_noise=[1e-8, 1e-6, 1e-4], measurement_noise=1e-6
)
# With no estimator and with one. Both are reset by whatever runs them.
plain = cache(problem.controller)
estimating = cache(lambda: problem.controller(estimator=estimator))


def flow(x, u, mass=1.0, time=0.1, drag=0.0):
    def rate(t, x):
        torque = u[0] - 5 * mass * np.sin(x[0]) - 0.1 * x[1] - drag * x[1] ** 3
        return [x[1], torque / (mass / 4)]

    return solve_ivp(rate, (0, time), x, "DOP853", rtol=1e-11, atol=1e-13).y[:, -1]


def closed_loop(step, x0, periods, mass=lambda k: 1.0, **plant):
    """`step` is called with the period and the state."""
    x, u = [np.array(x0, float)], []
    for k in range(periods):
        u.append(step(k, x[-1]))
        x.append(flow(x[-1], u[-1], mass(k), **plant))
    return np.array(x), np.array(u)


def cost(x, u, target, mass):
    """Of the periods that begin at the states x."""
    held = 5 * mass * np.sin(target)
    return 0.1 * np.sum(10 * (x[:, 0] - target) ** 2 + x[:, 1] ** 2 + 0.5 * (u[:, 0] - held) ** 2)
