"""Three plants, in SI units, whose problems combine limits, rates and a delay."""

from typing import NamedTuple

import numpy as np
import sympy as sp

import optihold as oh


class Combined(NamedTuple):
    """A problem and a region of starts, of which some are infeasible."""

    problem: oh.Problem
    region: oh.Box


def slewing_antenna():
    """A dish on a flexible shaft, whose drive is limited in torque, slew of torque and power.

    The azimuth is periodic, only the torque's changes are weighed, and commands arrive 1.4 periods
    late.
    """
    azimuth, speed, twist, motor_speed, torque = sp.symbols(
        "azimuth speed twist motor_speed torque"
    )
    power = sp.Symbol("power")
    dish, motor, stiffness, damping = 40.0, 10.0, 600.0, 15.0
    shaft = stiffness * twist * (1 + 20 * twist**2) + damping * (motor_speed - speed)
    wind = 4 * sp.sin(azimuth)
    plant = oh.Plant(
        [azimuth, speed, twist, motor_speed],
        [torque],
        [speed, (shaft - 2 * speed + wind) / dish, motor_speed - speed, (torque - shaft) / motor],
        parameters={power: 40.0},
        periodic=[azimuth],
    )
    problem = oh.Problem(
        plant,
        Q=[10, 1, 0, 0],
        R=0,
        rate_weight=1e-3,
        h=0.1,
        steps=4,
        delay=0.14,
        input_bounds=(-80, 80),
        rate_bounds=(-25, 25),
        state_bounds=([None, -0.9, None, None], [None, 0.9, None, None]),
        constraints=[torque * motor_speed <= power],
    )
    reach = np.array([np.pi, 0.6, 0.02, 0.6])
    return Combined(problem, oh.Box(-reach, reach))


def following_car():
    """A car that closes up to a leader at 20 m/s, through a drive that lags and is 2 periods late.

    The gap has a hard floor and a soft headway, the engine's power is limited, and the cost, which
    grows only linearly in a large gap, is integrated between the samples.
    """
    gap, speed, force, demand = sp.symbols("gap speed force demand")
    mass, power, headway = sp.symbols("mass power headway")
    cruise, spacing = 20.0, 30.0

    def drag(v):
        return 150 + 0.4 * v**2

    plant = oh.Plant(
        [gap, speed, force],
        [demand],
        [cruise - speed, (force - drag(speed)) / mass, (demand - force) / 0.4],
        parameters={mass: 1500.0, power: 50e3, headway: 1.3},
        equilibrium=([spacing, cruise, drag(cruise)], [drag(cruise)]),
    )
    push, closing = (demand - drag(cruise)) / 1000, speed - cruise
    cost = 10 * (sp.sqrt(1 + ((gap - spacing) / 5) ** 2) - 1) + closing**2 / 10
    problem = oh.Problem(
        plant,
        running_cost=cost + push**2 / 2 + push * closing / 10,
        intersample=True,
        h=0.25,
        steps=2,
        delay=0.5,
        input_bounds=(-5000, 4000),
        rate_bounds=(-2000, 1200),
        state_bounds=([12, None, None], [None, 24, None]),
        constraints=[demand * speed <= power, oh.Soft(headway * speed <= gap, 2.0)],
    )
    return Combined(problem, oh.Box([15, 16, -1000], [60, 24, 1500]))


def brim_full_tanks():
    """Two tanks in series. The lower is to end at its brim, and the upper may be overfilled dearly.

    A pump feeds each, after half a period, and they share a supply that sags with the upper level.
    """
    upper, lower, feed, top_up, supply = sp.symbols("upper lower feed top_up supply")
    area, outlet, g = 0.5, 2e-3, 9.81

    def outflow(level):
        return outlet * sp.sqrt(2 * g * level)

    levels = [0.8, 1.0]
    flows = [float(outflow(levels[0])), float(outflow(levels[1]) - outflow(levels[0]))]
    plant = oh.Plant(
        [upper, lower],
        [feed, top_up],
        [(feed - outflow(upper)) / area, (top_up + outflow(upper) - outflow(lower)) / area],
        parameters={supply: 0.016},
        equilibrium=(levels, flows),
    )
    problem = oh.Problem(
        plant,
        Q=[0.1, 10],
        R=[2e3, 2e4],
        rate_weight=[5e3, 5e3],
        intersample=True,
        h=10.0,
        steps=4,
        delay=5.0,
        input_bounds=([0, 0], [0.02, 0.003]),
        state_bounds=([0.05, 0.05], [None, 1.0]),
        constraints=[feed + top_up <= supply * sp.sqrt(1 - upper / 4), oh.Soft(upper <= 0.95, 0.5)],
    )
    return Combined(problem, oh.Box([0.2, 0.2], [1.2, 1.0]))


PLANTS = {make.__name__: make for make in (slewing_antenna, following_car, brim_full_tanks)}
