"""The command: run sections, and print their tables and then the targets as Markdown."""

from importlib import import_module

import click

from benchmarks.report import print_machine, print_verdicts
from benchmarks.timing import Disagreement

# Each is a module. "cold" comes before "solves", which then finds Fatrop compiled.
_SECTIONS = ("kernels", "flops", "taylor", "cold", "solves", "scale", "waits", "laws", "sweep")
_PLANTS = ("robot", "cart_pole", "reactor", "pvtol", "quadrotor")


@click.command()
@click.argument("sections", nargs=-1, type=click.Choice(_SECTIONS))
@click.option("--plant", "-p", "plants", multiple=True, type=click.Choice(_PLANTS))
def main(sections: tuple[str, ...], plants: tuple[str, ...]) -> None:
    """Run these sections, or all, on an idle Linux machine. Peers' builds are kept in build/.

    \b
    kernels  flow, Jacobians and Hessian against CasADi's C
    flops    the kernels' share of the core's peak (needs valgrind)
    taylor   flow and Jacobians against heyoka
    cold     from a plant to its first solution, against Fatrop's set-ups
    solves   single and batched solves against Fatrop; threads; method="auto"
    scale    growth with the horizon, the starts and the plant's size
    waits    a warm cache, Ctrl-C and the main job
    laws     the laws' quality and speed
    sweep    loops to rest, units, periods and extra modes, by counts of work

    --plant, which may be repeated, narrows the first five.
    """
    plants = plants or _PLANTS
    print_machine()
    verdicts = []
    try:
        for section in sections or _SECTIONS:
            module = import_module(f"benchmarks.{section}")
            if section == "laws":
                module.main()
            else:
                verdicts += module.run(plants)
    except Disagreement as error:
        raise click.ClickException(str(error)) from None
    print_verdicts(verdicts, plants)


if __name__ == "__main__":
    main()
