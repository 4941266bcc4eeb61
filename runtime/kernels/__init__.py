"""Calling a plant's compiled module on arrays."""

from optihold.moved import forward

__getattr__ = forward(__name__, "kernels")
