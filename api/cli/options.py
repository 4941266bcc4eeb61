"""Options that several commands share, and the way that lists of numbers are typed."""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import click

from optihold.errors import InputError, MissingDependencyError

Command = TypeVar("Command", bound=Callable[..., Any])
# A half-width about the equilibrium, or (low, high).
Range = float | tuple[float, float]
# A parameter's name, its value, and the time from which that holds.
Timed = tuple[str, float, float]

FOLDER = click.Path(file_okay=False, path_type=Path)
FILE = click.Path(dir_okay=False, readable=False, path_type=Path)

_MULTIPLE_OF_PI = re.compile(r"([+-]?)(?:([\d.]+)\*?)?(?:pi|π)(?:/([\d.]+))?")
_SCHEDULER_TIMEOUT = "10s"


class _Parsed(click.ParamType):  # type: ignore[type-arg]  # Generic only in the newest Click.
    """A type whose parser raises ValueError."""

    def __init__(self, name: str, parse: Callable[[str], Any], example: str) -> None:
        self.name, self._parse, self._example = name, parse, example

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return self._parse(value) if isinstance(value, str) else value
        except (ValueError, ZeroDivisionError):
            self.fail(f"cannot read {value!r}. Write it like {self._example}.", param, ctx)


def _number(text: str) -> float:
    if match := _MULTIPLE_OF_PI.fullmatch(text):
        sign, factor, divisor = match.groups()
        return float(sign + (factor or "1")) * math.pi / float(divisor or 1)
    return float(text)


def _items(text: str) -> list[str]:
    return re.split(r"\s*,\s*|\s+", text.strip("[]() "))


def _numbers(text: str) -> list[float]:
    return [_number(item) for item in _items(text)]


def _weights(text: str) -> float | list[float] | list[list[float]]:
    rows = [_numbers(row) for row in text.split(";")]
    return rows if len(rows) > 1 else rows[0] if len(rows[0]) > 1 else rows[0][0]


def _range(text: str) -> Range:
    low, colon, high = text.partition(":")
    if colon:
        return _number(low or "-inf"), _number(high or "inf")
    if not _number(text) >= 0:
        raise ValueError
    return _number(text)


def _assignment(text: str) -> tuple[str, float]:
    name, value = text.rsplit("=", 1)
    return name.strip(), _number(value.strip())


def _timed(text: str) -> Timed:
    name, _, rest = text.rpartition("=")
    value, at, time = rest.partition("@")
    start = _number(time.strip()) if at else 0.0
    if not (name and 0 <= start < math.inf):
        raise ValueError
    return name.strip(), _number(value.strip()), start


def _scheduled(text: str) -> tuple[str, tuple[float, float]]:
    name, ends = text.rsplit("=", 1)
    low, high = ends.split(":")
    return name.strip(), (_number(low.strip()), _number(high.strip()))


SCHEDULED = _Parsed("name=low:high", _scheduled, "mass=0.7:1.4")
TIMED = _Parsed("name=value[@time]", _timed, "mass=1.5, or mass=1.5@2 from t = 2 on")
NUMBERS = _Parsed("numbers", _numbers, "0,-1.5,pi/2")
RANGES = _Parsed("ranges", lambda text: [*map(_range, _items(text))], "1,0.5,-pi:pi")
_WEIGHTS = _Parsed("weights", _weights, "2, or 1,10 for a diagonal, or '2,1;1,2' for a matrix")
_INPUTS = _Parsed("inputs", _weights, "0.5,2, or '0,1;0.5,2' for two periods, oldest first")
_ASSIGNMENT = _Parsed("name=value", _assignment, "mass=1.5")


def limits(
    ranges: Sequence[Range], centre: Sequence[float], option: str
) -> tuple[list[float], list[float]]:
    """Lower and upper limits from one range for each entry of `centre`, or one for all."""
    if len(ranges) not in (1, len(centre)):
        raise InputError(f"{option} has {len(ranges)} entries. Give {len(centre)}, or one for all.")
    pairs = [
        given if isinstance(given, tuple) else (middle - given, middle + given)
        for given, middle in zip(list(ranges) * len(centre), centre, strict=False)
    ]
    return [low for low, _ in pairs], [high for _, high in pairs]


def _together(*options: Callable[[Command], Command]) -> Callable[[Command], Command]:
    def decorate(command: Command) -> Command:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


parameter_option = click.option(
    "--set", "parameters", type=_ASSIGNMENT, multiple=True, help="Set a parameter."
)

limit_options = _together(
    click.option(
        "--state-bounds", type=RANGES, help="For each state, like --bounds; inf for none."
    ),
    click.option(
        "--constraint",
        "constraints",
        metavar="INEQUALITY",
        multiple=True,
        help="Add one, such as 'x^2 + y^2 <= 1'.",
    ),
    click.option(
        "--soft",
        type=(str, float),
        metavar="INEQUALITY WEIGHT",
        multiple=True,
        help="Add one that may be broken, at this price.",
    ),
    click.option(
        "--constraints-at",
        type=click.Choice(["steps", "samples"]),
        help="Keep limits at every integrator step, or at the samples only.",
    ),
    click.option("--rate-bounds", type=RANGES, help="For each input, on its change in a period."),
    click.option("--rate-weight", type=_WEIGHTS, help="Weight of that change, written like --Q."),
    click.option("--delay", type=float, help="The time from a sample until its input acts."),
)

previous_option = click.option(
    "--previous",
    type=_INPUTS,
    help="The earlier inputs, oldest first: '0,1;0.5,2'.  [default: the equilibrium's]",
)

problem_options = _together(
    click.option("--h", "h", type=float, help="Sampling period."),
    click.option("--Q", "Q", type=_WEIGHTS, help="State weight: 2, or 1,10, or '2,1;1,2'."),
    click.option("--R", "R", type=_WEIGHTS, help="Input weight, written like --Q."),
    click.option("--steps", type=int, help="Integrator steps in a period."),
    click.option("--integrator", metavar="NAME", help="auto, rk4, rk8 or radau."),
    click.option(
        "--intersample/--sample-instant",
        default=None,
        help="Count the cost between samples too, or at the samples only.",
    ),
    click.option("--bounds", type=RANGES, help="For each input, LOW:HIGH or a half-width."),
    limit_options,
    parameter_option,
)

controller_options = _together(
    click.option(
        "--controller",
        "is_controller",
        is_flag=True,
        help="Put LAW in a controller, behind PLANT's `estimator` if it has one.",
    ),
    click.option(
        "--iterations",
        type=click.IntRange(0),
        help="Newton iterations a period.  [default: 1, and 0 with a LAW]",
    ),
    click.option("--horizon", type=click.IntRange(1), help="The periods that a controller plans."),
    click.option("--startup-iterations", type=click.IntRange(1), help="For its first plan."),
)

campaign_options = _together(
    click.option("--workers", type=click.IntRange(1), help="Threads to solve on."),
    click.option("--scheduler", metavar="ADDRESS", help="Solve on this Dask scheduler's cluster."),
    click.option("--checkpoint", type=FOLDER, help="Keep finished chunks here, and resume."),
)

method_option = click.option(
    "--method",
    type=click.Choice(["auto", "multiple-shooting", "shooting"]),
    default="auto",
    show_default=True,
    help="How to find each optimal trajectory.",
)


@contextmanager
def cluster(address: str | None) -> Iterator[Any]:
    """A client of the Dask scheduler at `address`, or None without one."""
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError as error:
        raise MissingDependencyError(
            "--scheduler needs Dask. Install it with: pip install distributed"
        ) from error
    connect: Callable[..., Any] = Client
    try:
        client = connect(address, timeout=_SCHEDULER_TIMEOUT, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot reach a Dask scheduler at {address}: {error}. Start one with "
            "`dask scheduler`, and pass its address as tcp://HOST:PORT."
        ) from error
    with client:
        yield client
