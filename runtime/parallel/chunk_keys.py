"""The keys by which chunks are found. They are part of the stored format: see docs/campaigns.md."""

import dataclasses
import hashlib
import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from optihold.base.arrays import Array
from optihold.errors import ProblemError
from optihold.runtime.problem.sampled import SampledProblem
from optihold.runtime.solvers.options import Options

Guesses = Sequence[tuple[Array, Array] | None]

PREFIX = "2-"

_OPTIONS = ("method", "tolerance", "effort", "seed", "max_iterations", "max_horizon")
_PLANT = ("states", "inputs", "parameters", "equilibrium", "periods")
_PLANT_TEXT = ("name", "equations", "latex", "fingerprint")
_PROBLEM = ("h", "steps", "automatic_steps", "intersample", "input_bounds")
_COST = ("Q", "R", "N", "running_cost")
# Version 1 hashed an automatic count, which may have moved since. This many are tried.
_COUNTS_TRIED = 128


def campaign_key(problem: SampledProblem, options: Options, whole: bool) -> str:
    """What the chunks of one campaign share. Nothing in it is derived or worded by a release."""
    described = problem.description
    plant, posed = described["plant"], described["problem"]
    assumed = [assumption for group in problem.kernels.assumptions for assumption in group]
    key = {
        **{name: plant[name] for name in _PLANT},
        **{name: posed[name] for name in _PROBLEM},
        **{name: _number(getattr(options, name)) for name in _OPTIONS},
        "parameters": list(problem.kernels.parameters.items()),
        "equations": described["recipe"] or plant["fingerprint"],
        "assumptions": [[assumption.name, assumption.fact] for assumption in assumed],
        "weights": None if problem.generated_cost else [posed[name] for name in "QRN"],
        "steps": None if problem.adaptive else problem.steps,
        "trajectories": whole,
        "later": _later_settings(problem, options),
    }
    return json.dumps(key, sort_keys=True, default=repr)


def chunk_key(campaign: str, starts: Array, guesses: Guesses) -> str:
    """A digest of everything that a chunk's result depends on."""
    return PREFIX + _digest(2, campaign, starts, guesses)


def campaign_keys_v1(problem: SampledProblem, options: Options, whole: bool) -> list[str]:
    """What release 0.1.0 may have called this campaign, the likeliest first."""
    if _later_settings(problem, options):
        return []
    described, counts = problem.description, [problem.steps]
    if problem.adaptive:
        steps = problem.steps
        with suppress(ProblemError):  # That release had only RK4.
            steps = problem.with_integrator("rk4").steps if problem.rebuild else steps
        near = range(2, steps + 2 * _COUNTS_TRIED, 2)
        counts = sorted(near, key=lambda count: abs(count - steps))[:_COUNTS_TRIED]
    plant = {name: described["plant"][name] for name in (*_PLANT, *_PLANT_TEXT)}
    posed = {name: described["problem"][name] for name in (*_PROBLEM, *_COST)}
    asked = [{name: getattr(options, name) for name in _OPTIONS}, whole, "0.1.0"]
    descriptions = (
        {"plant": plant, "problem": posed | {"steps": count}, "recipe": described["recipe"]}
        for count in counts
    )
    return [json.dumps([each, asked], sort_keys=True, default=repr) for each in descriptions]


def chunk_key_v1(campaign: str, starts: Array, guesses: Guesses) -> str:
    return _digest(1, campaign, starts, guesses)


def _later_settings(problem: SampledProblem, options: Options) -> dict[str, Any]:
    """Settings not named above, if in use. A new one thus parts campaigns, yet moves no old key."""
    described = problem.description
    changed = {
        field.name: getattr(options, field.name)
        for field in dataclasses.fields(options)
        if field.name not in _OPTIONS and getattr(options, field.name) != field.default
    }
    return {
        # The constraints' recipe only repeats what the problem's limits say.
        **_in_use(described, ("plant", "problem", "recipe", "constraints")),
        **_in_use(described["plant"], (*_PLANT, *_PLANT_TEXT)),
        **_in_use(described["problem"], (*_PROBLEM, *_COST)),
        **changed,
    }


def _in_use(entries: Mapping[str, Any], named: Sequence[str]) -> dict[str, Any]:
    return {name: value for name, value in entries.items() if value and name not in named}


def _number(value: Any) -> Any:
    """One spelling for 1, 1.0 and NumPy's own."""
    if value is None or isinstance(value, str):
        return value
    return int(value) if value == int(value) else float(value)


def _digest(version: int, campaign: str, starts: Array, guesses: Guesses) -> str:
    arrays = [starts, *(part for guess in guesses if guess is not None for part in guess)]
    layout = [version, campaign, [guess is None for guess in guesses], [*map(np.shape, arrays)]]
    digest = hashlib.sha256(json.dumps(layout).encode())
    for array in arrays:
        digest.update(np.asarray(array, dtype="<f8").tobytes())
    return digest.hexdigest()
