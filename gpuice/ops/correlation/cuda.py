"""Power spectra of many series on CUDA: a kernel, cuFFT and a kernel for each batch of them.

A batch's rows are a power of two, so that cuFFT is asked for few plans.
"""

from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import NDArray

from gpuice.backend import Array
from gpuice.backend.cupy import CupyBackend
from gpuice.ops.correlation.portable import Chunk, Spectra, padded_length
from gpuice.ops.fused import Work, address_of, run_work

GATHER_SERIES, ADD_POWER = WORKS = [
    Work("series.h", name) for name in ("gather_series", "add_power")
]
# The twins of these are in kernels/common/series.h and complex.h.
_BAND_ROWS = 32
_BATCH = np.dtype([(name, "i8") for name in ("rows", "width", "first", "used")])
COMPLEX_ARRAY = np.dtype([("values", "u8"), ("is_single", "i8")])


def summed_spectra(
    chunks: Iterable[Chunk], frames: int, groups: int, backend: CupyBackend
) -> Spectra:
    length = padded_length(frames)
    table = backend.xp.zeros((groups, frames + length // 2 + 1), dtype="float64")
    for series, group in chunks:
        series, count = backend.asarray(series, "float64"), series.shape[1]
        owners = backend.asarray(np.broadcast_to(group, count).astype(np.int32), "int32")
        given = series, frames, count, owners, table.shape[1]
        for batch, rows in batches(backend, count, length, "float64"):
            run_work(backend, GATHER_SERIES, band_items(batch), batch, *given, rows, sums=table)
            add_power(backend, batch, backend.xp.fft.rfft(rows), owners, table, frames)
    found = backend.to_host(table)
    return Spectra(length, found[:, :frames], found[:, frames:])


def batches(
    backend: CupyBackend, count: int, length: int, dtype: str
) -> Iterator[tuple[NDArray[np.void], Array]]:
    """For `count` series: each batch's struct, and an array for its rows, which others share."""
    most, rows = 1 << max(0, (backend.tile_elements // length).bit_length() - 1), None
    for first in range(0, count, most):
        used = min(most, count - first)
        # In steps of four below the most, which leaves at most a handful of shapes.
        size = most >> ((most // used).bit_length() - 1 & ~1)
        if rows is None or len(rows) != size:
            rows = backend.xp.empty((size, length), dtype=dtype)
        yield np.array([(size, length, first, used)], _BATCH), rows


def band_items(batch: NDArray[np.void]) -> int:
    """Of the works of kernels/common/series.h."""
    return -(-int(batch["rows"][0]) // _BAND_ROWS) * int(batch["width"][0])


def add_power(
    backend: CupyBackend,
    batch: NDArray[np.void],
    spectra: Array,
    owners: Array,
    table: Array,
    offset: int,
) -> None:
    """To each series' owner's row of `table`, from column `offset` on."""
    batch = batch.copy()
    batch["rows"], batch["width"] = batch["used"], spectra.shape[1]
    arguments = batch, complex_array(spectra), owners, table.shape[-1], offset
    run_work(backend, ADD_POWER, band_items(batch), *arguments, sums=table)


def complex_array(array: Array) -> NDArray[np.void]:
    """The struct by which a kernel reads it in either precision."""
    return np.array([(address_of(array), array.dtype == np.complex64)], COMPLEX_ARRAY)
