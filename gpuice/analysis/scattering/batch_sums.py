"""Sums the tables of a batch's frames as they come."""

import operator
from collections.abc import Callable
from typing import Any

from gpuice import FrameBatch, FrameContext, Sum


def summed_over(
    frames: FrameBatch, of_frame: Callable[[FrameContext], dict[str, Sum]]
) -> dict[str, Sum]:
    """For tables of one shape. Running ahead, the engine would hold those of all frames."""
    first, *others = frames
    total = of_frame(first)
    for number, f in enumerate(others):
        # After one addition the arrays are our own.
        add: Callable[[Any, Any], Any] = operator.iadd if number else operator.add
        for key, one in of_frame(f).items():
            total[key] = Sum(add(total[key].value, one.value), per=one.per)
    return total
