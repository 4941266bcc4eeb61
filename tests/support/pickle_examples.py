"""An object of each public kind, and the uses by which its pickle is judged.

To record a release, run this file with that release's Python and the name of a new folder.
"""

import json
import pickle
import sys
import tempfile
from dataclasses import fields
from pathlib import Path

import numpy as np
import sympy as sp

import optihold as oh
from optihold import plants

START = [0.3, -0.2, 0.5]


def examples():
    robot, reactor = plants.load("robot"), plants.load("reactor_bounded")
    problem, (a, b, theta), (v, omega) = robot.problem, robot.plant.states, robot.plant.inputs
    best = problem.solve(START)
    reactor.problem.solve(reactor.starts[0])  # Use fills the caches that a pickle may carry.
    sizes = {"polynomial": {"degree": 3}, "rbf": {"size": 8}, "mls": {"size": 24}}
    laws = {
        f"law-{family}": problem.design(
            robot.region, family=family, samples=32, tolerance=1, **size
        )
        for family, size in sizes.items()
    }
    cost = a**2 + b**2 + 2 * (1 - sp.cos(theta)) + v**2 + omega**2
    errors = [kind("why") for name in oh.__all__ if "Error" in name for kind in [getattr(oh, name)]]
    return laws | {
        "plant": robot.plant,
        "plant-with-mass-matrix": plants.load("satellite").plant,
        "problem": problem,
        "problem-with-bounds": reactor.problem,
        "problem-with-running-cost": oh.Problem(robot.plant, running_cost=cost, h=1.0),
        "kernels": problem.kernels,
        "solution": best,
        "batch": problem.solve_many([START, [1e200] * 3]),
        "backward": problem.step_backward([1e-3, 0, 1e-3], 3),
        "simulation": problem.simulate(laws["law-polynomial"], START, periods=2),
        "lqr": problem.lqr,
        "box": robot.region,
        "points": oh.Points([START, [0.0, 0.1, 0.2], [0.5, 0.5, -1.0], [-1.0, 0.0, 0.0]]),
        "tube": oh.Tube(best.x[:3], [0.1, 0.1, 0.1]),
        "errors": [*errors, oh.OptiholdWarning("why")],
    }


def use(thing):
    """Numbers and words from putting `thing` to work, by label."""
    robot = plants.load("robot").problem
    assert repr(thing)
    match thing:
        case oh.Plant():
            K = oh.Problem(thing, Q=1, R=1, h=0.1, steps=4).lqr.K
            return {"K": K, "names": [thing.name, *thing.state_names, *thing.parameter_names]}
        case oh.Problem():
            start = thing.plant.equilibrium[0] + 0.05
            costs = [each.solve(start).cost for each in (thing, thing.replace(h=thing.h / 2))]
            return {"costs": costs, "Q": thing.Q, "bounds": thing.input_bounds or []}
        case oh.Kernels():
            return {"dx": thing.flow(START, [0.1, 0.2], h=1.0, steps=4).dx}
        case oh.Solution():
            again, replayed = robot.solve(START, guess=thing), robot.replay(thing)
            return {"u": thing.u, "t": thing.t, "costs": [thing.cost, again.cost, replayed.cost]}
        case oh.BatchSolution():
            return {"u0": thing.u0, "converged": thing.converged, "reasons": thing.reasons}
        case oh.HamiltonianTrajectory():
            return {"x": thing.x, "u": thing.u, "p": thing.p}
        case oh.Simulation():
            return {
                "fine": thing.x_fine,
                "t": thing.t_fine,
                "costs": [thing.cost, *thing.sample_cost],
            }
        case oh.LQR():
            return {"S": thing.S, "K": thing.K, "moduli": np.sort(abs(thing.eigenvalues))}
        case oh.Region():
            return {"lower": thing.lower, "inside": thing.contains([START, [9, 9, 9]])}
        case oh.Law():
            with tempfile.TemporaryDirectory() as folder:
                reloaded = oh.load_law(thing.save(Path(folder) / "law.json"))
                written = [path.name for path in thing.export_c(folder)]
            return {
                "u": [thing(START), reloaded(START)],
                "costs": [thing.value(START), robot.simulate(thing, START).cost],
                "validation": [thing.validation.law.mean, thing.training.solved],
                "words": [thing.family, *written],
            }
    assert all(type(error) is getattr(oh, type(error).__name__) for error in thing)
    return {"errors": [f"{type(error).__name__}: {error}" for error in thing]}


def parts(thing):
    """`thing` and the objects of ours in its fields."""
    yield thing
    for field in fields(thing) if hasattr(thing, "__dataclass_fields__") else ():
        yield from parts(getattr(thing, field.name))


if __name__ == "__main__":
    folder, lines = Path(sys.argv[1]), []
    folder.mkdir()
    for name, example in examples().items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(example))
        found = {label: np.asarray(value).tolist() for label, value in use(example).items()}
        lines.append(f"{json.dumps(name)}: {json.dumps(found)}")
    (folder / "expected.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
