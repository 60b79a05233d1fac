"""Sums over time origins."""
