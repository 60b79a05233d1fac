"""The orbits of k-point grids."""
