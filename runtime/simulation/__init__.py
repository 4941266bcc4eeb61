"""The continuous plant in closed loop."""

from optihold.moved import forward

__getattr__ = forward(__name__, "simulation")
