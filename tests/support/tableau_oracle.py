"""One period of an explicit Runge-Kutta method in CasADi, from its tableau alone."""

import casadi as ca
import casadi_oracle
import numpy as np


def period(problem, integrator):
    """The symbols z, the states on the grid, and the period's cost."""
    plant, steps = problem.plant, problem.steps
    z, f, dt = ca.SX.sym("z", plant.n + plant.m), casadi_oracle.rates(plant), problem.h / steps
    grid, u = [z[: plant.n]], z[plant.n :]
    running = ca.Function("L", [z], [casadi_oracle.running_cost(problem, grid[0], u)])
    integral = 0
    for _ in range(steps):
        x, rates = grid[-1], []
        for row, weight in zip(integrator.a, integrator.b, strict=True):
            y = x + dt * sum(a * k for a, k in zip(row, rates, strict=True))
            rates.append(f(y, u))
            integral += dt * weight * running(ca.vertcat(y, u))
        grid.append(x + dt * sum(b * k for b, k in zip(integrator.b, rates, strict=True)))
    if integrator.name == "rk4" and problem.intersample:
        simpson = zip([1, *[4, 2] * (steps // 2 - 1), 4, 1], grid, strict=True)
        integral = dt / 3 * sum(weight * running(ca.vertcat(x, u)) for weight, x in simpson)
    return z, grid, integral if problem.intersample else problem.h * running(z)


def at_rows(inputs, outputs, *rows):
    """Each output at each row of the inputs, stacked."""
    function = ca.Function("oracle", inputs, outputs)
    found = [function.call(list(point)) for point in zip(*rows, strict=True)]
    return [np.array([point[k].full() for point in found]) for k in range(len(outputs))]
