"""Cells and the grids laid over them: small NumPy arithmetic that every backend shares."""
