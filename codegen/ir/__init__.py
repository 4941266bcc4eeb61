"""The graph that equations are lowered to, and its derivatives."""
