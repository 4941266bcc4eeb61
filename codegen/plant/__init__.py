"""What the user wrote, checked and brought to one form."""

from optihold.moved import forward

__getattr__ = forward(__name__, "plant")
