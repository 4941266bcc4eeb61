"""A controller's public header, which lists its signals and bounds its work and memory."""

import textwrap
from collections.abc import Iterator

import numpy as np

from optihold.codegen.online.units import MOST_SWEEPS, MOST_TRIALS, TARGET_ITERATIONS
from optihold.embedding.law_part import TEMPLATES
from optihold.runtime.control.controller import Recipe
from optihold.runtime.control.status import Status
from optihold.runtime.laws.c_text import Printer, quoted

_WIDTH = 96


def header(recipe: Recipe, printer: Printer, memory: int) -> str:
    problem, macro = recipe.problem, printer.name.upper()
    lines = [*_signals(recipe), "", *textwrap.wrap(_work(recipe), _WIDTH), ""]
    lines += textwrap.wrap(
        f"Memory: {memory:,} bytes in {printer.name}_state, and the stack. There is no heap, no "
        "global state, no recursion and no array of variable length. So the stack needs at most "
        "the sum of the frames that your compiler lists (-fstack-usage), and the C library's.",
        _WIDTH,
    )
    statuses = (
        "/* " + "\n * ".join(textwrap.wrap(flag.meaning, _WIDTH - 3)) + " */\n"
        f"#define {macro}_{flag.name} {flag.value}"
        for flag in Status
    )
    return printer.fill(
        TEMPLATES / "controller.h",
        NAME=macro,
        about="\n".join(f" * {line}".rstrip() for line in lines),
        measurements=len(recipe.measurement_names),
        parameters=len(problem.kernels.parameters),
        earlier=problem.memory,
        horizon=recipe.horizon,
        h=printer.number(problem.h),
        statuses="\n".join(statuses),
        memory=memory,
    )


def _signals(recipe: Recipe) -> Iterator[str]:
    problem = recipe.problem
    yield f"Plant: {quoted(problem.kernels.name)}"
    yield ""
    for i, name in enumerate(recipe.measurement_names):
        yield f"y[{i}]: {quoted(name)}"
    for i, name in enumerate(problem.state_names if recipe.has_estimator else ()):
        yield f"x[{i}]: {quoted(name)}, estimated"
    for i, name in enumerate(problem.input_names):
        ends = {"kept in": (problem.lower, problem.upper), "changing by": problem.rate_bounds}
        yield f"u[{i}]: {quoted(name)}" + "".join(
            f", {what} [{low[i]:.12g}, {high[i]:.12g}]"
            for what, (low, high) in ends.items()
            if np.isfinite([low[i], high[i]]).any()
        )
    for i, (name, value) in enumerate(problem.kernels.parameters.items()):
        use = "is estimated, and begins at" if name in recipe.estimated else "is by default"
        yield f"parameters[{i}]: {quoted(name)} {use} {value:.12g}"


def _work(recipe: Recipe) -> str:
    problem, N = recipe.problem, recipe.horizon
    text = f"Work in a step, at most. A period takes {problem.steps} {problem.integrator} steps."
    if recipe.iterations:
        text += (
            f" Newton iterations: {recipe.iterations}, and {recipe.startup_iterations} for the "
            f"first plan. Each linearises {N} periods, sweeps over them up to "
            f"{MOST_SWEEPS[bool(problem.limits)] + 1} times, and evaluates them up to "
            f"{MOST_TRIALS} times."
        )
        text += f" A guess before an iteration takes up to {2 * N + 2} periods."
    if recipe.law:
        text += (
            f" The law is called once, and {N} times for a guess." if N else " One call of the law."
        )
    if recipe.has_estimator:
        text += " The estimator: 1 linearised period and 1 update, and a few more when it begins."
    periods = f"{problem.whole_delay + 1} period{'s' * bool(problem.whole_delay)}"
    text += f" Predicting the state: {periods}."
    if problem.kernels.parameters:
        text += f" After parameters change: {TARGET_ITERATIONS + 2} more periods, and 1 more sweep."
    return text
