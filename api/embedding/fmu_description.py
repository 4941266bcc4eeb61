"""An FMU's modelDescription.xml. Its value references follow the layout in templates/fmu.c."""

import itertools
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

from optihold.runtime.control.controller import Recipe
from optihold.runtime.control.status import Status

# XML cannot hold these, or FMI allows them in no name.
_FORBIDDEN = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff\ufffe\uffff]")
# Tools add a variable of this name themselves.
_RESERVED = "time"


class _Variable(NamedTuple):
    """An input has a start value, and an output has none."""

    name: str
    reference: int
    description: str
    start: float | None = None
    kind: str = "Real"


def model_description(
    recipe: Recipe, name: str, guid: str, starts: Sequence[float], units: Sequence[str]
) -> bytes:
    """`starts` are the values of the measurements and the parameters, and `units` the C files."""
    problem = recipe.problem
    root = Element(
        "fmiModelDescription",
        fmiVersion="2.0",
        modelName=name,
        guid=guid,
        description=_legal(f"A controller of {problem.kernels.name}, with period {problem.h:.12g}"),
        generationTool="Optihold",
        variableNamingConvention="flat",
    )
    abilities = SubElement(
        root,
        "CoSimulation",
        modelIdentifier=name,
        canHandleVariableCommunicationStepSize="true",
        canNotUseMemoryManagementFunctions="true",
        canGetAndSetFMUstate="true",
    )
    files = SubElement(abilities, "SourceFiles")
    for unit in units:
        SubElement(files, "File", name=unit)
    categories = SubElement(root, "LogCategories")
    for category in ("logStatusWarning", "logStatusError"):
        SubElement(categories, "Category", name=category)
    SubElement(root, "DefaultExperiment", startTime="0", stepSize=repr(float(problem.h)))

    variables, listed = [*_variables(recipe, starts)], SubElement(root, "ModelVariables")
    for it, unique in zip(variables, _unique([it.name for it in variables]), strict=True):
        element = SubElement(
            listed,
            "ScalarVariable",
            name=unique,
            valueReference=str(it.reference),
            description=_legal(it.description),
            causality="output" if it.start is None else "input",
            variability="continuous" if it.kind == "Real" else "discrete",
        )
        SubElement(element, it.kind, {} if it.start is None else {"start": repr(it.start)})
    structure = SubElement(root, "ModelStructure")
    for tag in ("Outputs", "InitialUnknowns"):  # With no list, each depends on every input.
        unknowns = SubElement(structure, tag)
        for index, it in enumerate(variables, 1):
            if it.start is None:
                SubElement(unknowns, "Unknown", index=str(index))
    ElementTree.indent(root)
    text: bytes = ElementTree.tostring(root, "UTF-8", xml_declaration=True)
    return text


def _variables(recipe: Recipe, starts: Sequence[float]) -> Iterator[_Variable]:
    problem, references = recipe.problem, itertools.count()

    def numbered(names: Sequence[str]) -> list[tuple[str, int]]:
        return [(name, next(references)) for name in names]

    parameters = [*problem.kernels.parameters]
    for name, k in numbered(recipe.measurement_names):
        yield _Variable(name, k, f"The measurement of {name}", starts[k])
    for name, k in numbered(parameters):
        if name not in recipe.estimated:
            yield _Variable(name, k, f"The plant's parameter {name}", starts[k])
    for name, k in numbered(problem.input_names):
        yield _Variable(name, k, f"The plant's input {name}, to hold until the next sample")
    flags = ", ".join(f"{flag.value} {flag.name}" for flag in Status)
    yield _Variable("status", 0, f"0, or a sum of: {flags}", kind="Integer")
    estimates = numbered(problem.state_names) if recipe.has_estimator else []
    estimates += [(name, k) for name, k in numbered(parameters) if name in recipe.estimated]
    for name, k in estimates:
        yield _Variable(f"{name}_estimate", k, f"The estimate of {name} at the last sample")


def _legal(text: str) -> str:
    return _FORBIDDEN.sub("_", text)


def _unique(names: Sequence[str]) -> Iterator[str]:
    """A name that has come before gets a number, which makes it like no other."""
    wanted, given = [_legal(name).strip() or "_" for name in names], {_RESERVED}
    for name in wanted:
        if name in given:
            numbered = (f"{name}_{k}" for k in itertools.count(2))
            name = next(it for it in numbered if it not in given and it not in wanted)
        given.add(name)
        yield name
