"""A problem as plain data. Law files hold it, and checkpoints are keyed by it."""

from typing import Any

import numpy as np

from optihold.runtime.problem.data import ProblemData


def describe(problem: ProblemData) -> dict[str, Any]:
    """JSON-able data that determine the problem exactly."""
    n, W, described = problem.n, problem.weights, problem.describe()
    sides = [
        [v if np.isfinite(v) else None for v in s.tolist()] for s in (problem.lower, problem.upper)
    ]
    settings = {
        "h": problem.h,
        "steps": problem.steps,
        "automatic_steps": problem.adaptive,
        "intersample": problem.intersample,
        "Q": W[:n, :n].tolist(),
        "R": W[n:, n:].tolist(),
        "N": W[:n, n:].tolist(),
        "running_cost": described["running_cost"],
        "input_bounds": sides if problem.bounded else None,
    }
    if described.get("integrator"):  # The default has no entry, as in the first release.
        settings["integrator"] = described["integrator"]
    if problem.limits:
        settings["constraints_at"] = "steps" if problem.limits_at_steps else "samples"
        settings["limits"] = [
            [it.kind, it.source or it.column, it.sign, it.level, None if it.is_hard else it.price]
            for it in problem.limits
        ]
    if problem.rate_weight is not None:
        settings["rate_weight"] = problem.rate_weight.tolist()
    if problem.delay:
        settings["delay"] = problem.delay
    whole = {"plant": described["plant"], "problem": settings, "recipe": described["recipe"]}
    if described.get("constraints"):
        whole["constraints"] = described["constraints"]
    return whole
