"""The whole of the sweep in tests/support/sweep.py: every check, on every plant."""

import tempfile
from collections.abc import Sequence
from functools import partial

from benchmarks.report import Verdict, print_table
from tests.support import sweep

_METHOD = (
    "Each row is the plant that came nearest to the limit, of the bundled ones and "
    f"{', '.join(sweep.OWN)}. Work is counted in integrator steps, so no figure depends on a clock."
)


def run(_names: Sequence[str]) -> list[Verdict]:
    worst: dict[str, tuple[sweep.Figure, str]] = {}
    for name in sweep.NAMES:
        with tempfile.TemporaryDirectory() as folder:
            checks = {check.__name__: check for check in sweep.CHECKS}
            checks["stored"] = partial(sweep.stored, folder=folder)
            for title, check in checks.items():
                for figure in check(sweep.load(name)):
                    key = f"{title}: {figure.what}"
                    if key not in worst or not figure.value <= worst[key][0].value:
                        worst[key] = figure, name
    rows = [
        {"Check": key, "Plant": name, "Measured": f"{f.value:.2g}", "Limit": f"{f.limit:g}"}
        for key, (f, name) in worst.items()
    ]
    print_table("Sweep", _METHOD, rows)
    missed = sum(not figure.holds for figure, _ in worst.values())
    return [Verdict("Checks of the sweep that fail", str(missed), "0", missed == 0)]
