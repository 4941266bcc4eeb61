"""Optimal trajectories, on this machine."""
