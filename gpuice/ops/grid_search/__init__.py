"""The k-point grids with the fewest irreducible points."""
