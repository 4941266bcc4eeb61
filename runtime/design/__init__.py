"""From a problem and a region to a validated law: sample, fit, validate."""

from optihold.moved import forward

__getattr__ = forward(__name__, "driver")
