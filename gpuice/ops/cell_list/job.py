"""How atoms are to be sorted, described once for all forms."""

from typing import NamedTuple


class Sorting(NamedTuple):
    """The first two are as in `plan_grids`."""

    least_group: int
    both_ways: bool = False
    #: Whether each species has cells of its own. Only the CUDA form can do that.
    by_species: bool = False
