"""The integrators by name."""

from importlib import import_module

from optihold.codegen.integrators.integrator import Integrator
from optihold.errors import InputError

# The modules of this package that define an INTEGRATOR.
_MODULES = (
    "rk4",
    "rk8",
    "radau",
)

INTEGRATORS: dict[str, Integrator] = {
    found.name: found
    for found in (import_module(f"{__package__}.{module}").INTEGRATOR for module in _MODULES)
}
DEFAULT = INTEGRATORS["rk4"]


def find_integrator(name: str) -> Integrator:
    """The one that `integrator=` asks for."""
    if not isinstance(name, str) or name not in ("auto", *INTEGRATORS):
        known = ", ".join(f'"{known}"' for known in INTEGRATORS)
        raise InputError(f'There is no integrator {name!r:.60}. Pass "auto" or one of {known}.')
    return INTEGRATORS.get(name, DEFAULT)
