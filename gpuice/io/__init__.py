"""Files in, files out."""

from gpuice.io.detection import FORMATS
from gpuice.io.opening import TrajectoryLike, as_trajectory, open_trajectory
from gpuice.system.frame import Frame
from gpuice.system.trajectory import Trajectory

__all__ = ["FORMATS", "Frame", "Trajectory", "TrajectoryLike", "as_trajectory", "open_trajectory"]
