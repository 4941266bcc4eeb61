"""What runs every period: a law, the solver or both, perhaps behind an estimator."""
