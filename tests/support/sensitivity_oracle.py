"""A solution's derivatives by central differences of tight solves, and ours in the same layout.

Rows are the cost and the first input. Columns are x0, the earlier inputs and the parameters.
"""

import warnings

import numpy as np


def as_matrix(found):
    rows = []
    for part, count in ((found.cost, 1), (found.u0, len(found.u0.x0))):
        blocks = part.x0, part.previous, *part.parameters.values()
        rows.append(np.hstack([np.reshape(block, (count, -1)) for block in blocks]))
    return np.vstack(rows)


def differenced(problem, solution, step=1e-5, tolerance=1e-12):
    plant = problem.plant
    previous = np.empty((0, plant.m)) if solution.previous is None else solution.previous
    point = np.hstack([solution.x[0], previous.ravel(), [*plant.parameters.values()]])

    def solved(at):
        x0, earlier, values = np.split(at, [plant.n, plant.n + previous.size])
        with warnings.catch_warnings(action="ignore"):
            moved = problem.replace(parameters=dict(zip(plant.parameters, values, strict=True)))
            found = moved.solve(
                x0,
                earlier.reshape(previous.shape),
                method="multiple-shooting",
                guess=solution,
                tolerance=tolerance,
            )
        return np.append(found.cost, found.u[0])

    changes = step * np.eye(len(point))
    return np.transpose([(solved(point + d) - solved(point - d)) / (2 * step) for d in changes])


def assert_matches_differences(problem, x0, previous=None, **settings):
    solution = problem.solve(x0, previous)
    found = as_matrix(problem.sensitivity(solution))
    np.testing.assert_allclose(found, differenced(problem, solution, **settings), 2e-6, 2e-6)
    return solution
