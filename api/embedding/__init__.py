"""A controller as C: for Python to load, for a chip, or inside an FMU."""
