"""The local order of water: q, the local structure index, and F4."""
