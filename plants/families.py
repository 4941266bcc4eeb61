"""Plants of any size, for seeing how the work grows."""

from collections.abc import Sequence

import numpy as np
import sympy as sp

import optihold as oh

__all__ = ["burgers", "pendulum_chain_on_cart", "van_der_pol_ring"]


def van_der_pol_ring(oscillators: int, *, driven: Sequence[int] | None = None) -> oh.Problem:
    """Oscillators, each tied to its two neighbours, after example 8 of jborggaard/QQR.

    `driven` lists the ones that have an input, counting from 0: by default the first two of every
    four. Driving every other one instead can leave a mode with its nodes at all the inputs.
    """
    if oscillators < 1:
        raise oh.InputError(f"oscillators must be at least 1; got {oscillators}.")
    if driven is None:
        driven = [i for i in range(oscillators) if i % 4 < 2]
    if len(set(driven).intersection(range(oscillators))) != len(driven):
        raise oh.InputError(f"driven must hold distinct numbers from 0 to {oscillators - 1}.")
    x, v = sp.symbols(f"x_1:{oscillators + 1}"), sp.symbols(f"v_1:{oscillators + 1}")
    inputs = {i: sp.Symbol(f"u_{i + 1}") for i in driven}
    mu, k = sp.symbols("mu k")
    dynamics = {}
    for i in range(oscillators):
        coupling = k * (x[i - 1] - 2 * x[i] + x[(i + 1) % oscillators])
        dynamics[x[i]] = v[i]
        dynamics[v[i]] = mu * (1 - x[i] ** 2) * v[i] - x[i] + coupling + inputs.get(i, 0)
    plant = oh.Plant(
        states=list(dynamics),
        inputs=list(inputs.values()),
        dynamics=dynamics,
        parameters={mu: 1.0, k: 1.0},
        name=f"ring{oscillators}",
    )
    return oh.Problem(plant, Q=np.eye(plant.n), R=np.eye(plant.m), h=0.25, steps=4)


def pendulum_chain_on_cart(links: int) -> oh.Problem:
    """Equal point masses on equal rods, balanced upright on a cart that a force drives.

    The states are the cart's position, each rod's angle from the vertical, and then their rates.
    """
    if links < 1:
        raise oh.InputError(f"links must be at least 1; got {links}.")
    x, v, force, M, m, length, g = sp.symbols("x v F M m l g")
    theta, omega = sp.symbols(f"theta_1:{links + 1}"), sp.symbols(f"omega_1:{links + 1}")
    sin, cos = [sp.sin(angle) for angle in theta], [sp.cos(angle) for angle in theta]
    inertia, forces = sp.zeros(links + 1), sp.zeros(links + 1, 1)
    inertia[0, 0], forces[0] = M + links * m, force
    for i in range(links):
        moment = (links - i) * m * length  # Rod i carries the masses from i on.
        inertia[0, i + 1] = inertia[i + 1, 0] = moment * cos[i]
        inertia[i + 1, i + 1] = moment * length
        forces[0] += moment * sin[i] * omega[i] ** 2
        forces[i + 1] += moment * g * sin[i]
        for j in range(i):
            # Written out, the sine and cosine of theta[i] - theta[j] cost no further calls.
            along = moment * length * (cos[i] * cos[j] + sin[i] * sin[j])
            across = moment * length * (sin[i] * cos[j] - cos[i] * sin[j])
            inertia[i + 1, j + 1] = inertia[j + 1, i + 1] = along
            forces[i + 1] -= across * omega[j] ** 2
            forces[j + 1] += across * omega[i] ** 2
    plant = oh.Plant(
        states=[x, *theta, v, *omega],
        inputs=[force],
        dynamics=[v, *omega, *forces],
        mass_matrix=sp.diag(sp.eye(links + 1), inertia),
        parameters={M: 1.0, m: 0.2, length: 1.0, g: 9.81},
        name=f"chain{links}",
    )
    return oh.Problem(plant, Q=np.eye(plant.n), R=0.1, h=0.05, steps=4)


def burgers(points: int, *, viscosity: float = 0.2) -> oh.Problem:
    """Burgers' equation y_t = ν y_ss − y y_s on inner Chebyshev points: dense, and stiff.

    The ends s = ±1 are held at zero, and two inputs push on a patch each.
    """
    if points < 2:
        raise oh.InputError(f"points must be at least 2; got {points}.")
    s = np.cos(np.pi * np.arange(points + 2) / (points + 1))
    weights = np.r_[2, np.ones(points), 2] * (-1) ** np.arange(points + 2)
    D = np.outer(weights, 1 / weights) / (s[:, None] - s + np.eye(len(s)))
    D -= np.diag(D.sum(axis=1))
    y, inputs, nu = sp.symbols(f"y_1:{points + 1}"), sp.symbols("u_1:3"), sp.Symbol("nu")

    def times_profile(row: Sequence[float]) -> sp.Expr:
        return sp.Add(*(entry * value for entry, value in zip(row[1:-1], y, strict=True)))

    dynamics = [
        nu * times_profile(second)
        - value * times_profile(first)
        + sum(
            np.exp(-25 * (at - centre) ** 2) * u
            for centre, u in zip((-0.5, 0.5), inputs, strict=True)
        )
        for value, at, first, second in zip(y, s[1:-1], D[1:-1], (D @ D)[1:-1], strict=True)
    ]
    plant = oh.Plant(y, inputs, dynamics, parameters={nu: viscosity}, name=f"burgers{points}")
    widths = (s[:-2] - s[2:]) / 2
    return oh.Problem(plant, Q=widths, R=0.1, h=0.1)
