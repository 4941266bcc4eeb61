"""From a SymPy plant to a compiled module."""
