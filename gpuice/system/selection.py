"""Some of the atoms of a frame, in a form that serves every frame of those atoms."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuice.system.frame import Labels


class Selection(NamedTuple):
    """Which atoms of the source's frames are looked at."""

    rows: NDArray[np.intp] | None  # None for all
    labels: Labels
    molecules: NDArray[np.int32] | None
    species: frozenset[str] | None = None  # that were selected

    def narrowed(self, mask: NDArray[np.bool_], species: frozenset[str] | None) -> "Selection":
        kept = np.flatnonzero(mask)
        molecules = None if self.molecules is None else self.molecules[kept]
        rows = kept if self.rows is None else self.rows[kept]
        return Selection(rows, self.labels.subset(kept), molecules, species)
