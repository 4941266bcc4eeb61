"""Designing a network law: imitate optimal trajectories, then descend on the closed-loop cost."""
