"""Rows that came in many pieces, from which strips of a few columns and all rows are taken."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from gpuice.backend import Array, Backend
from gpuice.ops.correlation.portable import Chunk
from gpuice.ops.forms import Forms
from gpuice.ops.fused import Work, address_of, run_work
from gpuice.ops.gpu_check import require_once

COPY_STRIP, SUM_STRIP = WORKS = [Work("strips.h", name) for name in ("copy_strip", "sum_strip")]
_WORDS = np.dtype([("values", "u8")])  # its twin is in kernels/common/strips.h
#: So many pieces become one, so that a strip is made from few; or fewer, with so many numbers.
_JOINED, _MOST_JOINED = 64, 1 << 26


class Pieces:
    """Arrays of (rows, columns, ...) that are alike but for their rows, and are never changed."""

    def __init__(self, backend: Backend, pieces: list[Array] | None = None) -> None:
        self._backend, self._pieces = backend, list(pieces or ())
        self._joined = len(self._pieces)  # so many of the first stay as they are

    @property
    def columns(self) -> int:
        return int(self._pieces[0].shape[1])

    def append(self, rows: Array) -> None:
        self._pieces.append(rows)
        loose = len(self._pieces) - self._joined
        if loose == _JOINED or loose * rows.size >= _MOST_JOINED:
            self._join()

    def _join(self) -> None:
        if len(loose := self._pieces[self._joined :]) > 1:
            self._pieces[self._joined :] = [self._backend.xp.concat(loose)]
        self._joined = len(self._pieces)

    def strip(self, columns: slice) -> Array:
        """A new array."""
        self._join()
        backend = self._backend
        return backend.xp.concat([backend.rows(piece, columns, axis=1) for piece in self._pieces])

    def running_sum(self, columns: slice, rows: range | None = None) -> Array:
        """Down all rows of a strip, or down some. Single precision is summed in double."""
        xp, strip = self._backend.xp, self.strip(columns)
        strip = strip if rows is None else strip[rows.start : rows.stop, ...]
        if xp.isdtype(strip.dtype, "real floating"):
            return self._backend.running_sum(strip)
        return xp.cumulative_sum(strip, axis=0, dtype=strip.dtype)

    def paths(self, rows: range, edges: list[int]) -> Iterator[Chunk]:
        """Running sums of all columns, of which group g has those from `edges[g]` to the next."""
        held = sum(piece.shape[0] for piece in self._pieces)
        for group, (first, end) in enumerate(itertools.pairwise(edges)):
            for tile in self._backend.tiles(end - first, held):
                yield self.running_sum(slice(first + tile.start, first + tile.stop), rows), group


class PiecesByAddress(Pieces):
    """Kernels find each row by its address, so nothing is joined, and a strip is one launch."""

    _addresses: Array | None = None

    def append(self, rows: Array) -> None:
        self._pieces.append(rows)
        self._addresses = None

    def strip(self, columns: slice) -> Array:
        example = self._pieces[0]
        words, rest = divmod(math.prod(example.shape[2:]) * example.dtype.itemsize, 4)
        if rest or example.dtype.itemsize < 4:
            return super().strip(columns)
        addresses, width = self._row_addresses(), columns.stop - columns.start
        shape = len(addresses), width, *example.shape[2:]
        strip = self._backend.xp.empty(shape, dtype=example.dtype)
        place = columns.start * words, width * words, np.array([(address_of(strip),)], _WORDS)
        run_work(self._backend, COPY_STRIP, len(addresses) * width * words, addresses, *place)
        return strip

    def running_sum(self, columns: slice, rows: range | None = None) -> Array:
        example = self._pieces[0]
        if example.dtype not in (np.float32, np.float64):
            return super().running_sum(columns, rows)
        addresses, width = self._row_addresses(), columns.stop - columns.start
        addresses = addresses if rows is None else addresses[rows.start : rows.stop]
        strip = self._backend.xp.empty((len(addresses), width, *example.shape[2:]), dtype="float64")
        each, is_single = math.prod(example.shape[2:]), bool(example.dtype == np.float32)
        given = addresses, len(addresses), is_single, columns.start * each, width * each
        run_work(self._backend, SUM_STRIP, width * each, *given, strip)
        return strip

    def paths(self, rows: range, edges: list[int]) -> Iterator[Chunk]:
        """A chunk holds many groups, as a launch for each would be too little work."""
        groups = np.repeat(np.arange(len(edges) - 1), np.diff(edges))
        for tile in self._backend.tiles(len(groups), math.ceil(len(rows) / 4)):
            yield self.running_sum(tile, rows), groups[tile]

    def _row_addresses(self) -> Array:
        if self._addresses is None:
            backend = self._backend
            self._pieces = [backend.asarray(piece, piece.dtype.name) for piece in self._pieces]
            size = math.prod(self._pieces[0].shape[1:]) * self._pieces[0].dtype.itemsize
            found = [address_of(piece) + size * np.arange(len(piece)) for piece in self._pieces]
            self._addresses = backend.asarray(np.concatenate(found).astype(np.uint64), "uint64")
        return self._addresses


def strips_agree(backend: Backend, dtype: str, is_summed: bool) -> bool:
    """Whether the kernel matches NumPy on a few small pieces."""
    whole = np.random.default_rng(0).integers(-99, 99, (13, 7, 3)).astype(dtype)
    with backend.scope():
        parts = [backend.asarray(part, dtype) for part in np.split(whole, [1, 5])]
        pieces = PiecesByAddress(backend, parts)
        found = pieces.running_sum(slice(2, 6)) if is_summed else pieces.strip(slice(2, 6))
        expected = whole[:, 2:6].cumsum(axis=0) if is_summed else whole[:, 2:6]
        return np.array_equal(backend.to_host(found), expected)


def pieces_on(backend: Backend, is_summed: bool, pieces: list[Array] | None = None) -> Pieces:
    """`is_summed` says whether running sums will be asked for, or plain strips."""
    if (form := _FORMS.on(backend)) is PiecesByAddress:
        kind = "strips", is_summed
        require_once(backend, kind, lambda: strips_agree(backend, "float32", is_summed))
    return form(backend, pieces)


_FORMS = Forms[type[Pieces]](portable=Pieces, cuda=PiecesByAddress)
