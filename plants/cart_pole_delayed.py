"""The pendulum on a cart, with a force that acts 1.6 periods after it is computed."""

import optihold as oh
from optihold.plants import cart_pole

source = cart_pole.source

plant = cart_pole.plant
problem = cart_pole.bounded_problem.replace(delay=0.08, steps=None)
region = oh.Box([-0.5, -0.2, -0.5, -0.5], [0.5, 0.2, 0.5, 0.5])
starts = [(0, 0.3, 0, 0)]
