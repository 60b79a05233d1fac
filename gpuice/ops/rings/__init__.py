"""The rings of a periodic graph."""
