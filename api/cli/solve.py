"""The command solve."""

from __future__ import annotations

import os
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from optihold.cli.options import (
    FILE,
    NUMBERS,
    campaign_options,
    cluster,
    method_option,
    problem_options,
)
from optihold.errors import ConvergenceError, InputError

if TYPE_CHECKING:
    from optihold.base.arrays import Array
    from optihold.cli.sources import Source
    from optihold.codegen.plant.plant import Plant
    from optihold.problem import Problem
    from optihold.runtime.solvers.results import BatchSolution, Solution

_ROWS_SHOWN = 20
_MOST_ROWS_PRINTED = 10_000


@click.command()
@click.argument("plant")
@click.option("--x0", type=NUMBERS, help="One start, such as 0,0,pi.")
@click.option("--states", type=FILE, help="A start in each row: CSV, .xlsx, .mat, .npy or .npz.")
@click.option("--table", metavar="NAME", help="That file's sheet or variable, if it has several.")
@click.option("--decimal", type=click.Choice([".", ","]), help="That file's decimal mark.")
@click.option("--out", type=FILE, help="Write a row for each start here (.csv, .tsv or .npy).")
@click.option("--trajectory", type=FILE, help="With --x0: write the optimal trajectory here.")
@method_option
@problem_options
@campaign_options
def solve(
    plant: str,
    x0: list[float] | None,
    states: Path | None,
    table: str | None,
    decimal: str | None,
    out: Path | None,
    trajectory: Path | None,
    method: str,
    workers: int | None,
    scheduler: str | None,
    checkpoint: Path | None,
    **settings: Any,
) -> None:
    """Find the optimal first input and cost from one start or many.

    Without --x0 or --states, it solves from the `starts` of the plant's file. The exit status is
    1 if any start has no solution; the table is still written.
    """
    if x0 is not None and states is not None:
        raise click.UsageError("Pass --x0 or --states, not both.")
    if trajectory is not None and x0 is None:
        raise click.UsageError("--trajectory needs one start, given by --x0.")
    file = Path(plant) if Path(plant).is_file() else None
    _check_outputs({"PLANT": file, "--states": states}, out=out, trajectory=trajectory)
    from optihold.cli.sources import load_source, pose
    from optihold.cli.terminal import progress
    from optihold.io.tables import named, write_run

    source = load_source(plant)
    starts = _starts(source, x0, states, table, decimal)
    if out is None and len(starts) > _MOST_ROWS_PRINTED:
        raise click.UsageError(f"{len(starts):,} results are too many to print. Pass --out FILE.")
    with cluster(scheduler) as client, progress() as show:
        show("building the kernels")
        problem, done = pose(source, **settings), 0

        def advance(rows: int) -> None:
            nonlocal done
            done += rows
            show("solving", done, len(starts))

        advance(0)
        if x0 is not None:
            best, batch = _solve_one(problem, x0, method)
        else:
            best = None
            campaign: dict[str, Any] = {"executor": client, "checkpoint": checkpoint}
            batch = problem.solve_many(
                starts, method=method, workers=workers, progress=advance, **campaign
            )
    names, written = problem.plant.state_names + problem.plant.input_names, []
    if out is not None:
        written.append(_write_results(out, names, starts, batch))
    if best is not None and trajectory is not None:
        written.append(write_run(trajectory, names, best.t, best.x, best.u))
    if best is not None:
        _present_one(problem.plant, best)
    elif x0 is None:
        _present_many(problem.plant, starts, batch, all_rows=out is None)
    for path in written:
        click.echo(f"Wrote {path}")
    if not batch.converged.all():
        first = int(batch.converged.argmin())
        start = named(problem.plant.state_names, starts[first], problem.plant.equilibrium[0])
        which = (
            f"No solution from {(~batch.converged).sum()} of {len(batch)} starts. The first is "
            f"start {first + 1} ({start}): "
        )
        raise ConvergenceError(which * (x0 is None) + batch.reasons[first])


def _check_outputs(inputs: dict[str, Path | None], **outputs: Path | None) -> None:
    """Refuse, before any work, a file that cannot be written or that would destroy another."""
    from optihold.base.atomic import check_writable

    taken = {os.path.realpath(path): name for name, path in inputs.items() if path}
    for name, path in outputs.items():
        if path is None:
            continue
        check_writable(path)
        if path.is_file() or not path.exists():
            option = f"--{name}"
            if (other := taken.setdefault(os.path.realpath(path), option)) != option:
                raise click.UsageError(
                    f"{option} would overwrite the file of {other}. Name another file."
                )


def _starts(
    source: Source,
    x0: list[float] | None,
    states: Path | None,
    table: str | None,
    decimal: str | None,
) -> Array:
    from optihold.base.arrays import as_rows, as_vector
    from optihold.cli.user_file import blaming
    from optihold.io.tables import read_states

    plant = source.plant
    if x0 is not None:
        return as_vector(x0, plant.n, f"--x0 ({', '.join(plant.state_names)})")[None]
    if states is not None:
        return read_states(states, plant.state_names, decimal=decimal, table=table)
    with blaming(source.file, "starts"):
        starts, _ = as_rows(source.starts, plant.n, "`starts`")
    if not len(starts):
        raise InputError(f"Give a start ({', '.join(plant.state_names)}) by --x0 or --states.")
    return starts


def _solve_one(
    problem: Problem, x0: list[float], method: str
) -> tuple[Solution | None, BatchSolution]:
    """The solution if there is one, and its row of the table in either case."""
    import numpy as np

    from optihold.runtime.solvers.results import BatchSolution

    try:
        best = problem.solve(x0, method=method)
    except ConvergenceError as error:
        u0, cost = np.full((1, problem.plant.m), np.nan), np.array([np.nan])
        return None, BatchSolution(u0, cost, np.array([False]), np.array([0]), (str(error),))
    cost, iterations = np.array([best.cost]), np.array([best.iterations])
    return best, BatchSolution(best.u[:1], cost, np.array([True]), iterations, ("",))


def _write_results(out: Path, names: tuple[str, ...], starts: Array, batch: BatchSolution) -> Path:
    from optihold.io.tables import write_table

    numbers = zip(names, [*starts.T, *batch.u0.T], strict=True)
    outcome = ("cost", batch.cost), ("converged", batch.converged), ("reason", batch.reasons)
    return write_table(out, [*numbers, *outcome])


def _present_one(plant: Plant, best: Solution) -> None:
    from optihold.io.tables import named

    click.echo(
        f"Cost: {best.cost:.8g} (states {best.state_cost:.6g}, inputs {best.input_cost:.6g})"
    )
    click.echo(f"First input: {named(plant.input_names, best.u[0], plant.equilibrium[1])}")
    click.echo(f"{len(best.u)} periods of {best.steps} RK4 steps, {best.iterations} iterations")


def _present_many(plant: Plant, starts: Array, batch: BatchSolution, *, all_rows: bool) -> None:
    from optihold.cli.terminal import show_table
    from optihold.io.numerals import spelt

    shown = len(starts) if all_rows else _ROWS_SHOWN
    centre = [*plant.equilibrium[0], *plant.equilibrium[1]]
    rows = (
        [*map(spelt, (*x, *u), centre), f"{cost:.8g}" if converged else "failed"]
        for x, u, cost, converged in zip(starts, batch.u0, batch.cost, batch.converged, strict=True)
    )
    show_table([*plant.state_names, *plant.input_names, "cost"], islice(rows, shown))
    cut = f" The first {shown} are shown." if shown < len(starts) else ""
    click.echo(f"{batch.converged.sum()} of {len(batch)} starts converged.{cut}")
