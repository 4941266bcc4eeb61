"""The problems whose LQR laws release 0.1.0 saved as tests/fixtures/law-v1-NAME.json."""

import sympy as sp
from sympy.physics.mechanics import dynamicsymbols

import optihold as oh


def exponents():
    """Parameters in powers, roots and a logistic, with an input that is to be found."""
    x, v, u, p, m, k, g = sp.symbols("x v u p m k g")
    force = u - k * sp.sign(v) * sp.Abs(v) ** p - m * g * x**p + 1 / (1 + k * sp.exp(-x))
    plant = oh.Plant(
        [x, v],
        [u],
        [v, force + k * sp.sqrt(x**2 + g)],
        mass_matrix=[1, m],
        parameters={p: 3, m: 0.7, k: 0.3, g: 9.81},
        equilibrium=([0.2, 0], None),
    )
    deviation = u - plant.equilibrium[1][0]
    cost = k * sp.log(1 + (x - 0.2) ** 2) / 3 + v**2 + sp.Abs(v) ** p + m * deviation**2
    return oh.Problem(plant, running_cost=cost, h=0.1)


def friction():
    """Functions of time under Min, and two parameters that each occur once."""
    q, w, tau = dynamicsymbols("q w tau")
    mu, g, c, b = sp.symbols("mu g c b")
    force = tau - w * sp.Min(mu * g, sp.Abs(w)) - c * q**3 - b * q**5
    plant = oh.Plant([q, w], [tau], [w, force], parameters={mu: 0.1, g: 9.81, c: 2, b: 0.5})
    return oh.Problem(plant, Q=1, R=1, h=0.1)


PROBLEMS = {"exponents": exponents, "friction": friction}
