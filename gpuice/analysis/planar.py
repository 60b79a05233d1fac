"""What analyses that are defined in space say of a two-dimensional run."""

from gpuice.errors import warn
from gpuice.system import Frame


def warn_if_planar(first: Frame, quantity: str) -> None:
    if first.dimensions == 2:
        warn(f"the run is two-dimensional, but {quantity} is computed as defined for three")
