"""Each atom's neighbours, by cutoff or the nearest few."""
