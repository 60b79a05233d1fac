"""A GPU for the tests: a strict double of CuPy, and CUDA executed on the CPU."""
