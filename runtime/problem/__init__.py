"""The control problem as numbers, and its linear part."""
