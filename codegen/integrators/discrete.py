"""What stands in for an integrator when the plant gives its next state itself."""

from optihold.codegen.integrators.integrator import Integrator

INTEGRATOR = Integrator(
    name="discrete", label="the discrete map", order=1, a=((),), b=(1,), passes="discrete.h"
)
