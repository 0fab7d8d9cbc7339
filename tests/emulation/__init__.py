"""A strict stand-in for CuPy whose kernels are the real .cu sources, run on the host."""
