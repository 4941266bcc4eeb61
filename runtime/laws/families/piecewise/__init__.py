"""Piecewise polynomial corrections, which can jump where the optimal law does."""
