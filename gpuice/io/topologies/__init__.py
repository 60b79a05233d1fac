"""Files and objects that describe the atoms of a simulation, and have no frames."""
