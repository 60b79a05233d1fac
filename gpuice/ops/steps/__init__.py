"""Each atom's step between two frames in one cell."""
