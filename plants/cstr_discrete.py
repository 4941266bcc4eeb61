"""A stirred tank in discrete time and scaled units, cooled through a jacket."""

import sympy as sp

import optihold as oh

source = "tokmaka1/ALKIA-X, CSTR_MPC_get_solver.py"

c, temp, cool = sp.symbols("c temp cool")
h, residence, feed, coolant = 0.1, 20, 0.3947, 0.3816
reaction = 300 * c * sp.exp(-5 / temp)

plant = oh.Plant(
    states=[c, temp],
    inputs=[cool],
    dynamics=[
        c + h * ((1 - c) / residence - reaction),
        temp + h * ((feed - temp) / residence + reaction - 0.117 * cool * (temp - coolant)),
    ],
    equilibrium=([0.26315647701744527, 0.6519], [0.7583272827319989]),
    discrete=True,
    name="cstr_discrete",
)
bounds = [0.0632, 0.4519], [0.4632, 0.8519]
problem = oh.Problem(plant, Q=1, R=1e-4, h=h, input_bounds=(0, 2), state_bounds=bounds)
region = oh.Box(*bounds)
starts = [(0.4632, 0.6519), (0.4132, 0.6819), (0.1132, 0.8019)]
