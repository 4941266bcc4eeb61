"""The commands that work from a stored law or a controller: simulate and export."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from click.core import ParameterSource

from optihold.cli.options import (
    FILE,
    FOLDER,
    NUMBERS,
    TIMED,
    Timed,
    controller_options,
    limit_options,
    parameter_option,
    previous_option,
)
from optihold.errors import ConvergenceError, InputError, OptiholdWarning

if TYPE_CHECKING:
    from optihold.base.arrays import Array
    from optihold.cli.sources import Source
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

_OUTCOME = ("Outcome", "Periods", "Cost at the samples", "Cost with intersample")

_law_argument = click.argument("law_file", metavar="LAW", type=click.Path(path_type=Path))


@click.command()
@_law_argument
@click.argument("plant", required=False)
@click.option(
    "--x0", type=NUMBERS, help="The start.  [default: the law's worst, or the plant's first]"
)
@click.option("--periods", type=int, help="How long to run.  [default: until settled]")
@click.option("--noise", type=NUMBERS, default="0", help="Measurement noise: standard deviations.")
@click.option("--seed", type=int, default=0, show_default=True, help="For the noise.")
@click.option("--out", type=FILE, help="Write the states and inputs at the samples here.")
@click.option("--plot", type=FILE, help="Draw the responses to this PNG file.")
@previous_option
@limit_options
@parameter_option
@click.option("--true", type=TIMED, multiple=True, help="Set one in the plant alone, from a time.")
@click.option("--tell", "told", type=TIMED, multiple=True, help="Set one and tell the law of it.")
@controller_options
def simulate(
    law_file: Path,
    plant: str | None,
    x0: list[float] | None,
    out: Path | None,
    plot: Path | None,
    parameters: tuple[tuple[str, float], ...],
    previous: Any,
    true: tuple[Timed, ...],
    told: tuple[Timed, ...],
    **options: Any,
) -> None:
    """Run a stored law beside LQR, or a controller, on the continuous plant.

    LAW is a law's file or a design's folder. It holds the plant's equations; a PLANT, if given,
    must match them, and brings its problem's limits, rates and delay. A parameter that the law is
    scheduled on is set for the law too. A PLANT in place of LAW runs its file's `controller`, or
    else the solver, behind any `estimator`. The exit status is 1 if the loop diverges, never
    settles or breaks a hard limit.
    """
    if plot is not None and plot.suffix.lower() != ".png":
        raise click.UsageError("--plot writes a PNG file. Give it a name that ends in .png.")
    from optihold.base.atomic import check_writable
    from optihold.cli import controllers
    from optihold.cli.sources import load_source, read_changes, read_previous

    for path in filter(None, (out, plot)):
        check_writable(path)
    settings = {name: options.pop(name) for name in ("periods", "noise", "seed")}
    is_controller, counts = _controller_settings(options)
    source: Source | None
    if not _is_stored(law_file):
        source = controllers.source_in_place_of_law(law_file, plant)
        assert source.problem is not None
        law, start, earlier = None, controllers.first_start(source, x0), None
        designed, changes = source.problem, dict[str, Any]()
    else:
        law = _load(law_file)
        start, earlier, scheduled = _start(law, x0)
        ranges = law.schedule.ranges if law.schedule else {}
        scheduled |= {name: value for name, value in parameters if name in ranges}
        parameters = tuple(pair for pair in parameters if pair[0] not in ranges)
        source = None if plant is None else load_source(plant)
        designed, changes = _problem(law, source, [name for name, _ in parameters], scheduled)
    is_controller |= law is None
    if is_alone := bool(is_controller or true or told):
        true, parameters = (*((name, value, 0.0) for name, value in parameters), *true), ()
    simulated = designed.plant.with_parameters(dict(parameters))
    changes |= read_changes(simulated, changes.get("constraints", designed.constraints), **options)
    if parameters:
        changes["parameters"] = dict(parameters)
    problem = designed.replace(**changes) if changes else designed
    if previous is None and earlier is not None and len(earlier) == problem.memory > 0:
        previous = earlier
    settings["previous"] = None if previous is None else read_previous(problem, previous)
    kind = "controller" if is_controller else "law"
    if is_alone:
        for name, given in (("plant", true), ("parameters", told)):
            settings[name] = controllers.in_time(given, problem.h, settings["periods"])
        subject = (
            controllers.make_controller(problem, law, source, counts) if is_controller else law
        )
        assert subject is not None
        runs = {"law": problem.simulate(subject, start, **settings)}
    else:
        assert law is not None
        runs = _beside_lqr(problem, designed, law, start, settings)
    _write(runs, out, plot, kind)
    if is_alone:
        _present_alone(subject if is_controller else None, runs["law"])
    elif law:
        _present(law, start, _scheduled_values(law, problem), runs)
    for path in filter(None, (out, plot)):
        click.echo(f"Wrote {path}")
    _check_outcome(problem, runs["law"], kind)


@click.command()
@_law_argument
@click.argument("plant", required=False)
@click.option("--out", type=FOLDER, default=".", show_default=True, help="The folder to write to.")
@click.option(
    "--name", default="law", show_default="law, or controller", help="Of the C functions and files."
)
@click.option("--precision", type=click.Choice(["double", "float"]), default="double")
@click.option("--fmu", is_flag=True, help="Write a controller as NAME.fmu, in place of C.")
@controller_options
def export(
    law_file: Path,
    plant: str | None,
    out: Path,
    name: str,
    precision: str,
    fmu: bool,
    **options: Any,
) -> None:
    """Write a stored law or a controller as self-contained C99, or a controller as an FMU.

    LAW and PLANT are as for simulate: a PLANT in place of LAW gives a controller with no law.
    """
    if fmu and precision != "double":
        raise click.UsageError(
            "--precision is for C: an FMU has its controller's own. Leave it out."
        )
    is_controller, counts = _controller_settings(options)
    if not (is_controller or fmu or plant) and _is_stored(law_file):  # This needs no SymPy.
        header, code = _load(law_file).export_c(out, name=name, precision=precision)
        click.echo(f"Wrote {header} and {code}")
        return
    from optihold.cli.controllers import make_controller, source_in_place_of_law
    from optihold.cli.sources import load_source

    source: Source | None
    if not _is_stored(law_file):
        source = source_in_place_of_law(law_file, plant)
        assert source.problem is not None
        law, problem = None, source.problem
    else:
        law, source = _load(law_file), None if plant is None else load_source(plant)
        designed, changes = _problem(law, source, [], {})
        problem = designed.replace(**changes) if changes else designed
    controller = make_controller(problem, law, source, counts)
    if click.get_current_context().get_parameter_source("name") is ParameterSource.DEFAULT:
        name = "controller"
    if fmu:
        written: Sequence[Path] = [controller.export_fmu(out / f"{name}.fmu", name=name)]
    else:
        written = controller.export_c(out, name=name, precision=precision)
    click.echo(f"{controller}\nWrote {', '.join(map(str, written))}")


def _controller_settings(options: dict[str, Any]) -> tuple[bool, dict[str, int]]:
    """Take out whether a controller is asked for, and the counts that were given for it."""
    given = {name: options.pop(name) for name in ("iterations", "horizon", "startup_iterations")}
    counts = {name: count for name, count in given.items() if count is not None}
    return options.pop("is_controller") or bool(counts), counts


def _beside_lqr(
    problem: Problem, designed: Problem, law: Law, start: Array, settings: dict[str, Any]
) -> dict[str, Simulation]:
    from optihold.runtime.laws.law import lqr_law

    run = problem.simulate(law, start, **settings)
    if any(settings["noise"]) and len(run.u):  # Noisy costs compare only over the same periods.
        settings = settings | {"periods": len(run.u)}
    # How LQR fared is in the table, and a warning of it would read as one of the law.
    with warnings.catch_warnings(action="ignore", category=OptiholdWarning):
        return {"LQR": problem.simulate(lqr_law(designed.sampled), start, **settings), "law": run}


def _check_outcome(problem: Problem, run: Simulation, kind: str) -> None:
    if run.status == "diverged":
        raise ConvergenceError(f"Under the {kind} the state diverges in period {len(run.u) + 1}.")
    if math.isinf(run.cost):
        raise ConvergenceError(
            f"Under the {kind} the state has not settled in {len(run.u)} periods."
        )
    hard = {limit.name for limit in problem.sampled.limits if limit.is_hard}
    if broken := [name for name in run.violations if name in hard]:
        raise click.ClickException(f"The {kind} breaks {' and '.join(broken)}.")


def _is_stored(first: Path) -> bool:
    """Whether the first argument is a LAW, and not a PLANT. A design's folder comes first."""
    if first.suffix == ".py" or first.exists():
        return first.suffix != ".py" or first.is_dir()
    from optihold import plants

    return str(first) not in plants.names()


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
    law: Law, source: Source | None, changed: list[str], scheduled: dict[str, float]
) -> tuple[Problem, dict[str, Any]]:
    """The law's own problem at these values, and the limits, rates and delay of the plant's file.

    The parameters to be `changed` need not match in that file.
    """
    from optihold.interop.matching import problem_on, stored_problem

    if source is None:
        return stored_problem(law, scheduled or None), {}
    values = law.description.get("plant", {}).get("parameters", {})
    stored = {name: values[name] for name in changed if name in values} | scheduled
    running_cost = source.problem.running_cost if source.problem else None
    designed = problem_on(law, source.plant.with_parameters(stored), running_cost)
    if source.problem is None:
        return designed, {}
    return designed, {name: getattr(source.problem, name) for name in _OF_THE_FILE}


def _write(runs: dict[str, Simulation], out: Path | None, plot: Path | None, kind: str) -> None:
    from optihold.base.atomic import write_atomically
    from optihold.cli.controllers import further_columns
    from optihold.io.tables import write_run

    if out is not None:
        run = runs["law"]
        names = run.state_names + run.input_names + run.algebraic_names
        write_run(out, names, run.t, run.x, run.u, run.z, further_columns(run))
    if plot is not None:
        from optihold.report.pictures import responses

        write_atomically(plot, responses(runs, subject_name=kind))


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
    show_table(["Law", *_OUTCOME], [_row("Stored", runs["law"]), _row("LQR", runs["LQR"])])
    click.echo(f"Last state: {last}")
    if runs["law"].margins:
        _present_limits({"Stored": runs["law"], "LQR": runs["LQR"]})


def _present_alone(controller: object, run: Simulation) -> None:
    from optihold.cli.controllers import present_end
    from optihold.cli.terminal import show_table
    from optihold.io.tables import named

    label, kind = ("Controller", "controller") if controller else ("Stored", "law")
    click.echo(f"{controller}\n" * bool(controller) + f"From {named(run.state_names, run.x[0])}")
    show_table(["Law", *_OUTCOME], [_row(label, run)])
    present_end(run)
    if run.margins:
        _present_limits({label: run}, kind)


def _present_limits(runs: dict[str, Simulation], kind: str = "law") -> None:
    from optihold.cli.terminal import show_table

    rows = [
        [label, name, *(f"{value:.6g}" for value in (it.amount, it.first_time, it.duration))]
        for label, run in runs.items()
        for name, it in run.violations.items()
    ]
    if rows:
        show_table(["Law", "Limit", "Broken by", "First at", "For a time of"], rows)
    if not (first := next(iter(runs.values()))).violations:
        click.echo(f"The {kind} keeps every limit. Least margin: {first.least_margin:.3g}")


def _row(name: str, run: Simulation) -> list[str]:
    costs = (run.sample_cost, run.intersample_cost)
    cells = (
        f"{c.total:.7g} (states {c.state:.4g})" if c.total < math.inf else "inf" for c in costs
    )
    return [name, run.status, str(len(run.u)), *cells]
