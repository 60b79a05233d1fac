"""What the forms of the sums of order parameters take and give."""

from typing import NamedTuple

from gpuice.backend import Array, Backend

#: An environment: the centre's place among the species, and (place, number) of its neighbours.
#: A species that the frame lacks has the place -1.
Shell = tuple[int, tuple[tuple[int, int], ...]]


class Settings(NamedTuple):
    backend: Backend
    degrees: tuple[int, ...]
    average: bool
    wl: bool
    bins: int
    environments: tuple[Shell, ...]
    keeps_values: bool
    noise: float


class OrderSums(NamedTuple):
    #: [frame, species or environment, column]: bonded atoms, bonds, each q_l, each w_l, harmonics.
    groups: Array
    histogram: Array  # [species, degree, bin]
    values: Array | None  # [frame, atom, each q_l and then each w_l]; NaN for no bonds
