"""Atoms sorted in space, for the pair histogram and for neighbours."""
