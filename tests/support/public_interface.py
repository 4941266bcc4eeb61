"""The public names, signatures and flags as plain data, and what would break a user of them.

To record a release, run this file with that release's Python and keep what it prints.
"""

import dataclasses
import inspect
import json
from functools import cached_property
from pkgutil import resolve_name

import click

MODULES = (
    "optihold",
    "optihold.errors",
    "optihold.limits",
    "optihold.plants",
    "optihold.plants.families",
    "optihold.plots",
)
# Named by the manual or a docstring, or returned by a public call.
OTHERS = (
    "optihold.atomic:WriteError",
    "optihold.codegen.cache:Entry",
    "optihold.codegen.cache:clear",
    "optihold.codegen.cache:entries",
    "optihold.codegen.cache:folder",
    "optihold.runtime.kernels:Flow",
    "optihold.runtime.kernels:FlowHessian",
    "optihold.runtime.kernels:PeriodCost",
    "optihold.runtime.laws.validation:Candidate",
    "optihold.runtime.laws.validation:Performance",
    "optihold.runtime.laws.validation:Training",
)
DESIGN = "optihold.runtime.design:design"
PROTOCOLS = ("__call__", "__len__", "__iter__", "__getitem__", "__contains__", "_repr_html_")


def record():
    """{path: facts} for everything that is public now."""
    paths = [f"{module}:{name}" for module in MODULES for name in _exported(resolve_name(module))]
    plants = resolve_name("optihold.plants")
    for name in sorted({name.removesuffix("_bounded") for name in plants.names()}):
        module = f"optihold.plants.{name}"
        variables = ("plant", "problem", "bounded_problem", "region", "source", "starts")
        paths += [f"{module}:{v}" for v in variables if hasattr(resolve_name(module), v)]
    commands = ["optihold", *(f"optihold {name}" for name in _command("optihold").commands)]
    return {path: facts(path) for path in (*paths, *OTHERS, DESIGN, *commands)}


def facts(path):
    """What a user may rely on at "module:name", or in the command "optihold NAME"."""
    if ":" not in path:
        return command_facts(_command(path))
    found = object_facts(resolve_name(path))
    if path == DESIGN:  # Users reach only its settings, through Problem.design.
        found["call"] = [p for p in found["call"] if p[1] == "KEYWORD_ONLY" and p[2] is not None]
    if path == "optihold.plants:names":
        found["offers"] = resolve_name(path)()
    return found


def object_facts(thing):
    if inspect.isfunction(thing):
        return {"call": _parameters(thing)}
    if not inspect.isclass(thing):
        return {"at_least": thing} if isinstance(thing, int) else {}
    found = {"offers": [f"base {base.__name__}" for base in thing.__mro__[1:-1]]}
    found["offers"] = [base for base in found["offers"] if base not in ("base ABC", "base Generic")]
    if inspect.isfunction(thing.__init__) or hasattr(thing, "_fields"):
        found["call"] = _parameters(thing)
    if dataclasses.is_dataclass(thing):
        found["fields"] = [field.name for field in dataclasses.fields(thing)]
    elif hasattr(thing, "_fields"):
        found["unpacks_to"] = list(thing._fields)
    found["members"] = {name: {} for name in found.get("fields", ())}
    for owner in reversed(thing.__mro__):
        for name, member in vars(owner).items() if owner.__module__ != "builtins" else ():
            if name.startswith("_") and name not in PROTOCOLS:
                continue
            if inspect.isfunction(member) or isinstance(member, classmethod | staticmethod):
                found["members"][name] = {"call": _parameters(getattr(thing, name))}
            elif isinstance(member, property | cached_property) or not callable(member):
                found["members"][name] = {}
    for owner in thing.__mro__:
        for name in inspect.get_annotations(owner):
            if not name.startswith("_"):
                found["members"].setdefault(name, {})
    return found


def command_facts(command):
    """Arguments count as positional parameters, and each spelling of an option as a keyword."""
    call, members = [], {}
    for parameter in command.params:
        plain = isinstance(parameter.default, str | int | float) and parameter.default is not False
        default = None if parameter.required else repr(parameter.default if plain else None)
        offers = [f"choice {choice}" for choice in getattr(parameter.type, "choices", ())]
        if isinstance(parameter, click.Argument):
            names, kind = [f"argument {len(call)}"], "POSITIONAL_ONLY"
        else:
            names, kind = [*parameter.opts, *parameter.secondary_opts], "KEYWORD_ONLY"
            offers += ["flag" if parameter.is_flag else "value", *["repeats"] * parameter.multiple]
        call += [[name, kind, default] for name in names]
        members |= {name: {"offers": offers} for name in names}
    return {"call": call, "members": members}


def breaches(old, new):
    """Each way in which the facts `new` fail a program written against `old`."""
    for item in old.get("offers", ()):
        if item not in new.get("offers", ()) and not item.startswith("base _"):
            yield f"lost {item}"
    if new.get("at_least", 0) < old.get("at_least", 0):
        yield f"fell below {old['at_least']}"
    if new.get("fields", [])[: len(old.get("fields", ()))] != old.get("fields", []):
        yield f"its fields no longer start with {old['fields']}"
    if "unpacks_to" in old and new.get("unpacks_to") != old["unpacks_to"]:
        yield f"no longer unpacks to {old['unpacks_to']}"
    if "call" in old:
        yield from _call_breaches(old["call"], new["call"]) if "call" in new else ["is no call"]
    for name, member in old.get("members", {}).items():
        if (now := new.get("members", {}).get(name)) is None:
            yield f"lost {name}"
        elif "call" in now and "call" not in member:
            yield f"{name} became a method"
        else:
            yield from (f"{name}: {breach}" for breach in breaches(member, now))


def _call_breaches(old, new):
    now = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    for place, (name, kind, default) in enumerate(old):
        if kind.startswith("VAR_"):
            if kind not in [each[1] for each in new]:
                yield f"lost *{name}"
        elif name not in now:
            yield f"lost {name}"
        elif now[name][1] not in (kind, "POSITIONAL_OR_KEYWORD"):
            yield f"{name} is passed in another way"
        elif kind != "KEYWORD_ONLY" and now[name][0] != place:
            yield f"{name} moved"
        elif default is not None and now[name][2] != default:
            yield f"{name} lost its default {default}"
    for name, kind, default in new:
        if default is None and not kind.startswith("VAR_") and name not in [p[0] for p in old]:
            yield f"{name} is new and required"


def _parameters(function):
    """[name, kind, the default's repr or None] for each."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def _exported(module):
    if hasattr(module, "__all__"):
        return sorted(module.__all__)
    return [
        name
        for name, value in vars(module).items()
        if name.isupper() or getattr(value, "__module__", None) == module.__name__
    ]


def _command(path):
    main = resolve_name("optihold.cli:main")
    return main.commands[path.split()[1]] if " " in path else main


if __name__ == "__main__":
    lines = (f"{json.dumps(path)}: {json.dumps(found)}" for path, found in record().items())
    print("{\n" + ",\n".join(lines) + "\n}")
