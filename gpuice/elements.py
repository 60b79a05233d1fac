"""Masses and radii of the elements. Radii are in Å."""

from gpuice.system.elements import mass, radius, shannon_radius

__all__ = ["mass", "radius", "shannon_radius"]
