"""Batches of solves on other processes and machines, with checkpoints."""
