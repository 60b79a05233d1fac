"""Motion in time: the mean square displacement and diffusion."""
