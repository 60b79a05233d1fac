"""The portable code on array-api-strict, which refuses whatever the standard does not promise."""

import array_api_strict
import numpy as np

from gpuice.backend import Backend
from gpuice.backend.numpy import NumpyBackend


class StrictBackend(Backend):
    name = "strict"
    xp = array_api_strict
    tile_elements = 1 << 15

    def to_host(self, array):
        return np.from_dlpack(array)

    def scatter_add(self, table, index, values, keep):
        values = values if isinstance(values, int) else self.to_host(values)
        keep = None if keep is None else self.to_host(keep)
        table, index = self.to_host(table).copy(), self.to_host(index)
        return self.xp.asarray(NumpyBackend().scatter_add(table, index, values, keep))
