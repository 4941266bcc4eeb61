"""Writing integrator.h: a method's tableau, and which passes run it."""

import textwrap
from collections.abc import Iterable

import numpy as np

from optihold.codegen.emit.c_printer import comment_text, literal
from optihold.codegen.integrators.integrator import Integrator


def integrator_header(integrator: Integrator) -> str:
    lines = [
        f"/* The integrator: {comment_text(integrator.label)}. Written by Optihold. */",
        "#ifndef OPTIHOLD_INTEGRATOR_H",
        "#define OPTIHOLD_INTEGRATOR_H",
        "",
        f'#define PASSES "{integrator.passes}"',
        f"#define ORDER {integrator.order}",
        f"#define STAGES {len(integrator.b)}",
        f"#define STEP_MULTIPLE {integrator.step_multiple}",
        "",
        "static const double TABLEAU_A[STAGES][STAGES] = {",
        *(f"{_row(row)}," for row in integrator.a),
        "};",
        f"static const double TABLEAU_B[STAGES] =\n{_row(integrator.b)};",
    ]
    if integrator.implicit:
        inverse = (f"{_row(row)}," for row in np.linalg.inv(np.array(integrator.a)))
        lines += ["static const double TABLEAU_INVERSE[STAGES][STAGES] = {", *inverse, "};"]
    lines += ["", "#endif"]
    return "\n".join(lines) + "\n"


def _row(entries: Iterable[float]) -> str:
    numbers = ", ".join(literal(float(entry)) for entry in entries) or "0.0"
    return textwrap.fill(f"{{{numbers}}}", 99, initial_indent=" " * 4, subsequent_indent=" " * 5)
