"""What a result's plot shows, as plain data. `plots.py` draws it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from gpuice.geometry.cell import Floats


class Points(NamedTuple):
    """Something that is drawn over a panel's curves, at its own `x`."""

    x: Floats
    y: Floats
    errors: Floats | None = None


@dataclass(frozen=True)
class Panel:
    label: str
    curves: dict[str, Floats]
    x: Floats = field(default_factory=lambda: np.zeros(0))  # if empty, `stacked` fills it in
    level: float | None = None  # what the curves tend to, drawn as a faint line
    top: float | None = None
    clip: bool = False  # whether a bond's narrow spike may run off the scale
    total: bool = False  # one curve, named by its weights
    bars: bool = False  # over whole numbers
    from_zero: bool = True  # whether the scale takes in zero
    errors: dict[str, Floats] | None = None  # of some curves, drawn as bands
    log_x: bool = False
    log_y: bool = False
    x_label: str = ""
    span: tuple[float, float] | None = None  # the range of x that is shown
    names: tuple[str, ...] = ()  # of the bars, in place of their numbers
    fits: dict[str, Points] = field(default_factory=dict)
    measured: dict[str, Points] = field(default_factory=dict)


class Chart(NamedTuple):
    """The first panel is the main one. Stacked panels share their x axis."""

    panels: list[Panel]
    is_stacked: bool
    scale_from: float = 0.0  # only the points from this x on set the vertical scales


def stacked(x: Floats, x_label: str, panels: list[Panel], scale_from: float = 0.0) -> Chart:
    """One above the other, over `x` unless a panel has its own."""
    filled = [replace(p, x=(p.x if p.x.size else x).ravel(), x_label=x_label) for p in panels]
    return Chart(filled, True, scale_from)


def apart(panels: list[tuple[str, Panel]]) -> Chart:
    """In two columns. Each panel comes with the label of its own `x`."""
    return Chart([replace(panel, x_label=label) for label, panel in panels], False)


def relabelled(chart: Chart, change: Callable[[str], str]) -> Chart:
    """With the labels of its axes and fits changed."""
    panels = [
        replace(
            p,
            label=change(p.label),
            x_label=change(p.x_label),
            fits={change(k): v for k, v in p.fits.items()},
        )
        for p in chart.panels
    ]
    return chart._replace(panels=panels)


def frame_axis(time: Floats, indices: Any = None) -> tuple[Floats, str]:
    """The times if every frame has one, else the frames' numbers; and the axis's label."""
    if np.isfinite(time).all() and (np.diff(time) > 0).all():
        return time, "$t$ (ps)"
    return np.asarray(range(len(time)) if indices is None else indices, np.float64), "frame"


def with_block_errors(
    chart: Chart, of_blocks: list[Chart], error: Callable[[Floats, list[Any]], Floats]
) -> Chart:
    """Each curve that all blocks of frames have, over the same x, gets `error(curve, theirs)`."""
    panels = []
    for panel in chart.panels:
        alike = [
            other
            for block in of_blocks
            for other in block.panels
            if (other.label, other.x_label) == (panel.label, panel.x_label)
            and other.x.shape == panel.x.shape
            and np.allclose(other.x, panel.x, rtol=0.02)  # bins may follow a changing cell
        ]
        errors = {
            name: error(curve, [other.curves[name] for other in alike])
            for name, curve in panel.curves.items()
            if len(alike) == len(of_blocks) and all(name in other.curves for other in alike)
        }
        panels.append(replace(panel, errors=errors | (panel.errors or {})))
    return chart._replace(panels=panels)
