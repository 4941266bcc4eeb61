"""A design's evidence as a page with pictures."""

from optihold.moved import forward

__getattr__ = forward(__name__, "page")
