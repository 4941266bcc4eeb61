"""The kinds of correction that a law can add to LQR."""
