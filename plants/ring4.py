"""Four van der Pol oscillators coupled in a ring, the first two of them driven."""

import optihold as oh
from optihold.plants.families import van_der_pol_ring

source = "jborggaard/QQR, example 8"

problem = van_der_pol_ring(4, driven=[0, 1])
plant = problem.plant
region = oh.Box([-0.2] * 8, [0.2] * 8)
starts = [(0.3, 0) * 4]
