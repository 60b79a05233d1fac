"""Each atom's step from the frame before, without the cell's vectors that it crosses."""
