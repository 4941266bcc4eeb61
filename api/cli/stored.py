"""The commands that work from a stored law: simulate and export."""

from __future__ import annotations

import math
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from optihold.cli.options import (
    FILE,
    FOLDER,
    NUMBERS,
    limit_options,
    parameter_option,
    previous_option,
)
from optihold.errors import ConvergenceError, InputError, OptiholdWarning

if TYPE_CHECKING:
    from optihold.base.arrays import Array
    from optihold.problem import Problem
    from optihold.runtime.laws.law import Law
    from optihold.runtime.simulation.simulation import Simulation

_OF_THE_FILE = (
    "state_bounds",
    "constraints",
    "constraints_at",
    "rate_bounds",
    "rate_weight",
    "delay",
)

_law_argument = click.argument("law_file", metavar="LAW", type=click.Path(path_type=Path))


@click.command()
@_law_argument
@click.argument("plant", required=False)
@click.option("--x0", type=NUMBERS, help="The start.  [default: the law's worst validation start]")
@click.option("--periods", type=int, help="How long to run.  [default: until settled]")
@click.option("--noise", type=NUMBERS, default="0", help="Measurement noise: standard deviations.")
@click.option("--seed", type=int, default=0, show_default=True, help="For the noise.")
@click.option("--out", type=FILE, help="Write the states and inputs at the samples here.")
@click.option("--plot", type=FILE, help="Draw the responses to this PNG file.")
@previous_option
@limit_options
@parameter_option
def simulate(
    law_file: Path,
    plant: str | None,
    x0: list[float] | None,
    out: Path | None,
    plot: Path | None,
    parameters: tuple[tuple[str, float], ...],
    previous: Any,
    **options: Any,
) -> None:
    """Run a stored law on the continuous plant, beside LQR.

    LAW is a law's file or a design's folder. It holds the plant's equations; a PLANT, if given,
    must match them, and brings its problem's limits, rates and delay. A parameter that the law is
    scheduled on is set for the law too. The exit status is 1 if the loop diverges, never settles
    or breaks a hard limit.
    """
    if plot is not None and plot.suffix.lower() != ".png":
        raise click.UsageError("--plot writes a PNG file. Give it a name that ends in .png.")
    from optihold.base.atomic import check_writable
    from optihold.cli.sources import read_changes, read_previous
    from optihold.runtime.laws.law import lqr_law

    for path in filter(None, (out, plot)):
        check_writable(path)
    law = _load(law_file)
    start, earlier, scheduled = _start(law, x0)
    ranges = law.schedule.ranges if law.schedule else {}
    scheduled |= {name: value for name, value in parameters if name in ranges}
    parameters = tuple(pair for pair in parameters if pair[0] not in ranges)
    settings = {name: options.pop(name) for name in ("periods", "noise", "seed")}
    designed, changes = _problem(law, plant, [name for name, _ in parameters], scheduled)
    simulated = designed.plant.with_parameters(dict(parameters))
    changes |= read_changes(simulated, changes.get("constraints", designed.constraints), **options)
    if parameters:
        changes["parameters"] = dict(parameters)
    problem = designed.replace(**changes) if changes else designed
    if previous is None and len(earlier) == problem.memory > 0:
        previous = earlier
    settings["previous"] = read_previous(problem, previous)
    run = problem.simulate(law, start, **settings)
    if any(settings["noise"]) and len(run.u):  # Noisy costs compare only over the same periods.
        settings["periods"] = len(run.u)
    # How LQR fared is in the table, and a warning of it would read as one of the law.
    with warnings.catch_warnings(action="ignore", category=OptiholdWarning):
        runs = {"LQR": problem.simulate(lqr_law(designed.sampled), start, **settings), "law": run}
    _write(runs, out, plot)
    _present(law, start, _scheduled_values(law, problem), runs)
    for path in filter(None, (out, plot)):
        click.echo(f"Wrote {path}")
    if run.status == "diverged":
        raise ConvergenceError(f"Under the law the state diverges in period {len(run.u) + 1}.")
    if math.isinf(run.cost):
        raise ConvergenceError(f"Under the law the state has not settled in {len(run.u)} periods.")
    hard = {limit.name for limit in problem.sampled.limits if limit.is_hard}
    if broken := [name for name in run.violations if name in hard]:
        raise click.ClickException(f"The law breaks {' and '.join(broken)}.")


@click.command()
@_law_argument
@click.option("--out", type=FOLDER, default=".", show_default=True, help="The folder to write to.")
@click.option("--name", default="law", show_default=True, help="Of the C function and its files.")
@click.option("--precision", type=click.Choice(["double", "float"]), default="double")
def export(law_file: Path, out: Path, name: str, precision: str) -> None:
    """Write a stored law as self-contained C99."""
    header, source = _load(law_file).export_c(out, name=name, precision=precision)
    click.echo(f"Wrote {header} and {source}")


def _load(path: Path) -> Law:
    from optihold.runtime.laws.law import load_law

    return load_law(path / "law.json" if path.is_dir() else path)


def _start(law: Law, x0: list[float] | None) -> tuple[Array, Array, dict[str, float]]:
    """The state; and the earlier inputs and scheduled values, if a validation start has them."""
    from optihold.base.arrays import as_vector

    option = f"--x0 ({', '.join(law.state_names)})"
    if x0 is not None:
        whole = as_vector(x0, law.n, option)
    elif law.validation is None:
        raise InputError(f"This law has no validation starts. Give one by {option}.")
    else:
        whole = law.validation.worst_start
    names = law.schedule.names if law.schedule else ()
    values = dict(zip(names, whole[law.start_size :].tolist(), strict=False))
    return whole[: law.n], whole[law.n : law.start_size].reshape(-1, law.m), values


def _problem(
    law: Law, plant: str | None, changed: list[str], scheduled: dict[str, float]
) -> tuple[Problem, dict[str, Any]]:
    """The law's own problem at these values, and the limits, rates and delay of the plant's file.

    The parameters to be `changed` need not match in that file.
    """
    from optihold.interop.matching import problem_on, stored_problem

    if plant is None:
        return stored_problem(law, scheduled or None), {}
    from optihold.cli.sources import load_source

    source = load_source(plant)
    values = law.description.get("plant", {}).get("parameters", {})
    stored = {name: values[name] for name in changed if name in values} | scheduled
    running_cost = source.problem.running_cost if source.problem else None
    designed = problem_on(law, source.plant.with_parameters(stored), running_cost)
    if source.problem is None:
        return designed, {}
    return designed, {name: getattr(source.problem, name) for name in _OF_THE_FILE}


def _write(runs: dict[str, Simulation], out: Path | None, plot: Path | None) -> None:
    from optihold.base.atomic import write_atomically
    from optihold.io.tables import write_run

    if out is not None:
        run = runs["law"]
        names = run.state_names + run.input_names + run.algebraic_names
        write_run(out, names, run.t, run.x, run.u, run.z)
    if plot is not None:
        from optihold.report.pictures import responses

        write_atomically(plot, responses(runs))


def _scheduled_values(law: Law, problem: Problem) -> dict[str, float]:
    names = law.schedule.names if law.schedule else ()
    return {name: problem.kernels.parameters[name] for name in names}


def _present(law: Law, start: Array, values: dict[str, float], runs: dict[str, Simulation]) -> None:
    from optihold.cli.terminal import show_table
    from optihold.io.tables import named

    outside = law.region is not None and not law.contains(start)
    x_eq, _ = law.equilibrium(values)
    first, last = (named(law.state_names, x, x_eq) for x in (start, runs["law"].x[-1]))
    first += f", with {named(list(values), values.values())}" if values else ""
    click.echo(f"From {first}" + " (outside the law's region)" * outside)
    header = ["Law", "Outcome", "Periods", "Cost at the samples", "Cost with intersample"]
    show_table(header, [_row("Stored", runs["law"]), _row("LQR", runs["LQR"])])
    click.echo(f"Last state: {last}")
    if runs["law"].margins:
        _present_limits({"Stored": runs["law"], "LQR": runs["LQR"]})


def _present_limits(runs: dict[str, Simulation]) -> None:
    from optihold.cli.terminal import show_table

    rows = [
        [label, name, *(f"{value:.6g}" for value in (it.amount, it.first_time, it.duration))]
        for label, run in runs.items()
        for name, it in run.violations.items()
    ]
    if rows:
        show_table(["Law", "Limit", "Broken by", "First at", "For a time of"], rows)
    if not runs["Stored"].violations:
        click.echo(f"The law keeps every limit. Least margin: {runs['Stored'].least_margin:.3g}")


def _row(name: str, run: Simulation) -> list[str]:
    costs = (run.sample_cost, run.intersample_cost)
    cells = (
        f"{c.total:.7g} (states {c.state:.4g})" if c.total < math.inf else "inf" for c in costs
    )
    return [name, run.status, str(len(run.u)), *cells]
