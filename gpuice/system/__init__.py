"""Frames, trajectories, species and element data. Nothing here opens a file."""

from gpuice.system.frame import Frame
from gpuice.system.trajectory import Trajectory

__all__ = ["Frame", "Trajectory"]
