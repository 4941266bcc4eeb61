"""The search for a piecewise law, where several branches of optima meet."""
