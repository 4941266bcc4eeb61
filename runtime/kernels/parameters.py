"""Reading a list of parameters to differentiate in."""

from collections.abc import Iterable, Mapping, Sequence, Set
from typing import Any

from optihold.errors import InputError


def parameter_columns(given: Any, names: Sequence[str], plant: str, argument: str) -> list[int]:
    """The place among `names` of each symbol or name. A single one need not be in a list."""
    if isinstance(given, Mapping | Set):
        raise InputError(
            f"{argument} must be a list of the parameters to differentiate in, by symbol or name, "
            f"with no values; got {given!r:.80}."
        )
    keys = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    wanted = [getattr(key, "name", key) for key in keys]
    for name in wanted:
        if not isinstance(name, str) or name not in names:
            known = ", ".join(names) or "none"
            raise InputError(f"{plant} has no parameter {name}. It has: {known}.")
    return [names.index(name) for name in wanted]
