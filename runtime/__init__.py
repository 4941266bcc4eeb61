"""From compiled kernels to optimal trajectories and laws. Never imports SymPy."""
