"""The command solve."""

from __future__ import annotations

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
    from optihold.cli.sources import Source
    from optihold.codegen.plant import Plant
    from optihold.runtime.arrays import Array
    from optihold.runtime.results import BatchSolution, Solution

_ROWS_SHOWN = 20
_MOST_ROWS_PRINTED = 10_000


@click.command()
@click.argument("plant")
@click.option("--x0", type=NUMBERS, help="One start, such as 0,0,pi.")
@click.option("--states", type=FILE, help="A CSV or .npy file with a start in each row.")
@click.option("--decimal", type=click.Choice([".", ","]), help="That CSV file's decimal mark.")
@click.option("--out", type=FILE, help="Write a row for each start here (.csv, .tsv or .npy).")
@click.option("--trajectory", type=FILE, help="With --x0: write the optimal trajectory here.")
@method_option
@problem_options
@campaign_options
def solve(
    plant: str,
    x0: list[float] | None,
    states: Path | None,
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
    if states is not None and states.resolve() == (out and out.resolve()):
        raise click.UsageError("--out would overwrite the file of --states. Name another file.")
    from optihold.cli.sources import load_source, pose
    from optihold.cli.terminal import progress

    source = load_source(plant)
    starts = _starts(source, x0, states, decimal)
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
            best = problem.solve(x0, method=method)
        else:
            campaign: dict[str, Any] = {"executor": client, "checkpoint": checkpoint}
            batch = problem.solve_many(
                starts, method=method, workers=workers, progress=advance, **campaign
            )
    if x0 is not None:
        batch = _present_one(source.plant, best, trajectory)
    else:
        _present_many(source.plant, starts, batch, all_rows=out is None)
    _finish(source.plant, starts, batch, out)


def _starts(
    source: Source, x0: list[float] | None, states: Path | None, decimal: str | None
) -> Array:
    from optihold.cli.user_file import blaming
    from optihold.runtime.arrays import as_rows, as_vector
    from optihold.tables import read_states

    plant = source.plant
    if x0 is not None:
        return as_vector(x0, plant.n, f"--x0 ({', '.join(plant.state_names)})")[None]
    if states is not None:
        return read_states(states, plant.state_names, decimal=decimal)
    with blaming(source.file, "starts"):
        starts, _ = as_rows(source.starts, plant.n, "`starts`")
    if not len(starts):
        raise InputError(f"Give a start ({', '.join(plant.state_names)}) by --x0 or --states.")
    return starts


def _present_one(plant: Plant, best: Solution, trajectory: Path | None) -> BatchSolution:
    import numpy as np

    from optihold.runtime.results import BatchSolution
    from optihold.tables import named, write_run

    click.echo(
        f"Cost: {best.cost:.8g} (states {best.state_cost:.6g}, inputs {best.input_cost:.6g})"
    )
    click.echo(f"First input: {named(plant.input_names, best.u[0])}")
    click.echo(f"{len(best.u)} periods of {best.steps} RK4 steps, {best.iterations} iterations")
    if trajectory is not None:
        write_run(trajectory, plant.state_names + plant.input_names, best.t, best.x, best.u)
        click.echo(f"Wrote {trajectory}")
    cost, iterations = np.array([best.cost]), np.array([best.iterations])
    return BatchSolution(best.u[:1], cost, np.array([True]), iterations, ("",))


def _present_many(plant: Plant, starts: Array, batch: BatchSolution, *, all_rows: bool) -> None:
    from optihold.cli.terminal import show_table

    shown = len(starts) if all_rows else _ROWS_SHOWN
    rows = (
        [*(f"{value:.6g}" for value in (*x, *u)), f"{cost:.8g}" if converged else "failed"]
        for x, u, cost, converged in zip(starts, batch.u0, batch.cost, batch.converged, strict=True)
    )
    show_table([*plant.state_names, *plant.input_names, "cost"], islice(rows, shown))
    cut = f" The first {shown} are shown." if shown < len(starts) else ""
    click.echo(f"{batch.converged.sum()} of {len(batch)} starts converged.{cut}")


def _finish(plant: Plant, starts: Array, batch: BatchSolution, out: Path | None) -> None:
    from optihold.tables import named, write_table

    if out is not None:
        columns = [
            *zip(plant.state_names, starts.T, strict=True),
            *zip(plant.input_names, batch.u0.T, strict=True),
            ("cost", batch.cost),
            ("converged", batch.converged),
            ("reason", batch.reasons),
        ]
        write_table(out, columns)
        click.echo(f"Wrote {out}")
    if not batch.converged.all():
        first = int(batch.converged.argmin())
        raise ConvergenceError(
            f"No solution from {(~batch.converged).sum()} of {len(batch)} starts. The first is "
            f"start {first + 1} ({named(plant.state_names, starts[first])}): {batch.reasons[first]}"
        )
