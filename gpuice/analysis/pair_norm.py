"""The uniform density that g(r) is divided by, and that S(q) has subtracted."""

import numpy as np
from numpy.typing import NDArray

from gpuice.geometry.cell import Floats

NORMALIZATIONS = ("N*N", "N*(N-1)")


def pair_density(atoms: NDArray[np.int64], volume: float, normalization: str) -> Floats:
    """Ordered pairs for each Å³ of separation, were the `atoms` of each species uncorrelated."""
    pairs = np.outer(atoms, atoms)
    return np.asarray((pairs if normalization == "N*N" else pairs - np.diag(atoms)) / volume)
