"""A plant, or a DAE, under CasADi's own Radau collocation of degree 3."""

import casadi as ca
import casadi_oracle
import numpy as np


class _WithAlgebraicStates:
    """Lets `casadi_oracle.expression` take the algebraic states after the others."""

    def __init__(self, plant):
        self.states, self.inputs = plant.states + plant.algebraic_states, plant.inputs
        self.parameters = plant.parameters


def equations(plant, integrand=0):
    """The dictionary that `casadi.integrator` takes."""
    x, u = casadi_oracle.symbols(plant)
    z = ca.SX.sym("z", len(plant.algebraic_states))

    def convert(expressions):
        return casadi_oracle.expression(
            _WithAlgebraicStates(plant), expressions, ca.vertcat(x, z), u
        )

    rate = convert(plant.dynamics) if z.numel() else casadi_oracle.rates(plant)(x, u)
    dae = {"x": x, "p": u, "ode": rate, "quad": convert([integrand])}
    return dae | {"z": z, "alg": convert(plant.algebraic_equations)} if z.numel() else dae


def period(plant, lengths, integrand=0, z0=()):
    """A function (w = (x, u), p) of the end, the integral, and the derivatives of both.

    Those are the Jacobian, the integral's gradient, and the Hessian of p·end + the integral.
    """
    dae, w, p = (
        equations(plant, integrand),
        ca.MX.sym("w", plant.n + plant.m),
        ca.MX.sym("p", plant.n),
    )
    options = {
        "collocation_scheme": "radau",
        "interpolation_order": 3,
        "number_of_finite_elements": 1,
        "rootfinder_options": {"abstol": 1e-14, "abstolStep": 1e-14, "line_search": False},
    }
    x, z, integral = w[: plant.n], ca.DM(np.array(z0, dtype=float)), 0
    for length in lengths:
        step = ca.integrator("step", "collocation", dae, 0, length, options)
        found = step(x0=x, z0=z, p=w[plant.n :])
        x, z, integral = found["xf"], found["zf"], integral + found["qf"]
    hessian = ca.hessian(ca.dot(p, x) + integral, w)[0]
    outputs = [x, integral, ca.jacobian(x, w), ca.gradient(integral, w), hessian]
    return ca.Function("period", [w, p], outputs)
