"""Optihold beside its peers, on the same work in the same run: `python -m benchmarks --help`."""

import os

# Before NumPy loads: idle BLAS threads spin, and would take a core from what is being timed.
for _variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[_variable] = "1"
