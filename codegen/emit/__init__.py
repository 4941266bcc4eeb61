"""From the graph to C."""

from optihold.moved import forward

__getattr__ = forward(__name__, "plant_header")
