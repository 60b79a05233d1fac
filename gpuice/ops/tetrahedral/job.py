"""What the forms of the measures of water take and give. All arrays are on the device."""

from typing import NamedTuple

from gpuice.backend import Array


class Tetrahedra(NamedTuple):
    q: Array
    lsi: Array  # NaN unless an atom has neighbours within the cutoff, and one beyond in its row
    #: The most that an atom has within the cutoff; and 1 if two atoms lie on one point.
    findings: Array


class Measure(NamedTuple):
    """A value for each molecule, or NaN; and its weight in a mean, or None for 1."""

    values: Array
    weights: Array | None = None


#: For each measure, the ends of its histogram.
Ranges = tuple[tuple[float, float], ...]
