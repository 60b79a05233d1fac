from .detection import FORMATS as FORMATS
from .opening import TrajectoryLike as TrajectoryLike
from .opening import as_trajectory as as_trajectory
from .opening import open_trajectory as open_trajectory
