"""SymPy expressions and variables: walking, naming and differentiating them."""
