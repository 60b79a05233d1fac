"""Other ways to do the same work, on the same device."""

from typing import Any

from gpuice.backend import Backend
from gpuice.cli.bench import clock
from gpuice.cli.bench.sample import Sample
from gpuice.errors import BackendError
from gpuice.ops import Atoms, find_bonds
from gpuice.ops.neighbors.rule import NeighborRule

_CUTOFF = 3.3  # Å
_SCRIPT_BINS = 4096


def neighbor_lists(sample: Sample, backend: Backend) -> dict[str, Any]:
    """vesin's and gpuice's, from positions on the device to partners and vectors there."""
    import vesin

    frame, labels = sample.first, sample.first.labels
    cutoffs = NeighborRule(_CUTOFF, None).cutoffs(labels.names)
    with backend.scope():
        positions, cell = (backend.asarray(x, "float64") for x in (frame.positions, frame.cell))
    search = vesin.NeighborList(cutoff=_CUTOFF, full_list=True)

    def theirs() -> int:
        return len(search.compute(positions, cell, True, "ijD", copy=False)[0])

    def ours() -> int:
        with backend.scope():
            atoms = Atoms(positions, labels.codes, len(labels.names), frame.cell, frame.pbc)
            bonds = find_bonds(atoms.on(backend), backend, cutoffs=cutoffs, vectors=True)
            return int(bonds.starts[-1])

    found, expected = theirs(), ours()
    if abs(found - expected) > 1e-6 * expected:  # a distance may round across the cutoff
        raise BackendError(f"vesin finds {found:,} bonds, and gpuice {expected:,}")
    return {
        "seconds": clock.best_seconds(theirs, backend),
        "own_seconds": clock.best_seconds(ours, backend),
        "bonds": found,
    }


def plain_histogram(xp: Any, positions: Any, reach: float, rows: int) -> Any:
    """The distances of all pairs in bins, as anyone would write it in NumPy or CuPy."""
    x, y, z = (xp.ascontiguousarray(positions[:, k]) for k in range(3))
    counts = xp.zeros(_SCRIPT_BINS, dtype="int64")

    def binned(own: slice, others: slice) -> Any:
        squares = sum((axis[own, None] - axis[others]) ** 2 for axis in (x, y, z))
        bins = (xp.sqrt(squares) * (_SCRIPT_BINS / reach)).astype("int32")
        return xp.bincount(bins.ravel(), minlength=_SCRIPT_BINS)

    for start in range(0, len(x), rows):
        own = slice(start, start + rows)
        counts += binned(own, own)
        if own.stop < len(x):
            counts += 2 * binned(own, slice(own.stop, None))
    counts[0] -= len(x)
    return counts // 2


def plain_script(sample: Sample, backend: Backend) -> dict[str, Any]:
    """`plain_histogram` of a particle. It knows no species and no offsets, which favours it."""
    host = sample.particle(50_000 if backend.on_gpu else 5_000)[0].positions
    reach, rows = (
        2.0 * float(host.max() - host.min()),
        max(1, 4 * backend.tile_elements // len(host)),
    )
    library = getattr(backend, "cupy", backend.xp)
    with backend.scope():
        positions = backend.asarray(host, "float32")
        pairs = int(plain_histogram(library, positions, reach, rows).sum())
        spent = clock.best_seconds(
            lambda: plain_histogram(library, positions, reach, rows), backend
        )
    return {"seconds": spent, "pairs": pairs}
