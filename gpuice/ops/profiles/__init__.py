"""Atoms in the bins of a profile."""
