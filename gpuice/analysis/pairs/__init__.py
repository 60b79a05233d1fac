"""g(r), and the real-space functions that follow from it."""
