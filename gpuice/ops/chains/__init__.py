"""Chains of two, three and four bonded atoms, and the links between tetrahedra."""
