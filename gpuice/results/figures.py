"""A figure that goes to a file, or to pyplot if there is no path."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from gpuice.io.atomic import PathLike, check_output, replacing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PLOT_SUFFIXES = (".png", ".pdf", ".svg", ".eps")


@contextmanager
def drawing(path: PathLike | None, size: tuple[float, float]) -> Iterator["Figure"]:
    """The figure is saved when the block ends. `size` is in inches."""
    if path is None:
        from matplotlib import pyplot

        yield pyplot.figure(figsize=size, layout="constrained")
        return
    from matplotlib.figure import Figure

    suffix, figure = check_output(path, PLOT_SUFFIXES), Figure(figsize=size, layout="constrained")
    yield figure
    with replacing(path) as file:
        figure.savefig(file, format=suffix[1:], dpi=300)
