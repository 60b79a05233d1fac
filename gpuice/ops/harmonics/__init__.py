"""Spherical harmonics of bonds, and their invariants."""
