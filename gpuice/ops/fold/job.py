"""A batch of grids, as every form takes it."""

from typing import NamedTuple

from gpuice.geometry.integer import Integers

SEGMENT = 256


class Grids(NamedTuple):
    shapes: Integers  # [grid]: the three sizes, then the number of operations
    #: [grid, operation, 3, 4], each row reduced mod its size. A grid's operations are a group;
    #: any entries after them are the identity.
    maps: Integers
