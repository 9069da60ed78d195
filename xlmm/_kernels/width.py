"""The width of the kernels' vectors, for those who need it without numba."""

LANES = 16  # the kernels take this many features at a time, so a remainder costs as much
