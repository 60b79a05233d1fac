"""When each frame is, and whether the frames are evenly spaced."""

from collections.abc import Sequence

import numpy as np

from gpuice.errors import InputError, warn
from gpuice.geometry.cell import Floats


def elapsed(times: Floats, steps: Floats, indices: Sequence[int], even: bool) -> tuple[Floats, str]:
    """The time since the first frame, and its unit: "ps", "frames" or "steps".

    A time or step that is not known is NaN.
    `indices` are the frames' numbers in their source. With `even`, uneven frames are refused.
    """
    given = {"ps": times, "steps": steps, "frames": np.array(indices)}
    clocks = {unit: v.astype(np.float64) for unit, v in given.items() if not np.isnan(v).any()}
    if "steps" in clocks and not clocks["steps"].any():  # a writer that does not count
        del clocks["steps"]
    unit, clock = next(iter(clocks.items()))
    if (not_later := np.diff(clock) <= 0).any():
        place = int(not_later.argmax())
        raise InputError(
            f"frame {indices[place + 1]} (at {clock[place + 1]:g} {unit}) is not later than frame "
            f"{indices[place]} (at {clock[place]:g}); leave repeated frames out, or give dt= (--dt)"
        )
    # Times that dt made from frame numbers are even whatever the steps were.
    made = unit == "ps" and np.allclose(clock * indices[1], clock[1] * clocks["frames"], 1e-12, 0)
    counted = "steps" in clocks and (np.diff(clocks["steps"]) > 0).all()
    if made and "steps" in clocks and not counted:
        _explain_restart(clocks["steps"], indices)
    if made and counted and _uneven_gap(clocks["steps"]) is not None and _uneven_gap(clock) is None:
        unit, clock = "steps", clocks["steps"]
    gap = _uneven_gap(clock)
    if gap is None:
        if unit == "steps" and _uneven_gap(clocks["frames"]) is None and indices[1] > indices[0]:
            unit, clock = "frames", clocks["frames"]
        return np.linspace(0, clock[-1] - clock[0], len(clock)), unit
    if even:
        raise InputError(
            f"the frames are unevenly spaced ({np.median(np.diff(clock)):g} {unit} apart at the "
            f"median, but {clock[gap + 1] - clock[gap]:g} before frame {indices[gap + 1]}), so "
            'time origins cannot be averaged; select even frames, or use origins="first" '
            "(--origins first)"
        )
    return clock - clock[0], unit


def _explain_restart(steps: Floats, indices: Sequence[int]) -> None:
    """With dt given, a counter that starts again may be harmless. A repeated frame never is."""
    gaps = np.diff(steps)
    if (gaps == 0).any():
        place = int(np.argmax(gaps == 0))
        raise InputError(f"frame {indices[place + 1]} repeats step {steps[place]:g}; leave it out")
    warn(
        f"the step goes back at frame {indices[int(np.argmax(gaps < 0)) + 1]}; the frames are "
        "taken as one run, dt apart"
    )


def _uneven_gap(clock: Floats) -> int | None:
    """The gap that departs most from the usual one, unless all agree to the rounding of a file."""
    gaps = np.diff(clock)
    usual = float(np.median(gaps))
    rounding = min(0.4 * usual, 0.01 * usual + 2.0**-22 * np.abs(clock).max())
    departures = np.abs(gaps - usual)
    return int(departures.argmax()) if departures.max() > abs(rounding) else None
