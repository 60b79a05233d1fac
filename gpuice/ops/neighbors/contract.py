"""Each atom's neighbours, by cutoff or the nearest few, and the harmonics of its bonds."""

import numpy as np

from gpuice.backend import Backend, to_host
from gpuice.backend.numpy import NumpyBackend
from gpuice.errors import InputError, check_choice
from gpuice.geometry.cell import Floats
from gpuice.ops.atoms import Atoms, DeviceAtoms
from gpuice.ops.forms import Forms
from gpuice.ops.gpu_check import require_once, tiny_system
from gpuice.ops.neighbors.cpu import CpuSearch
from gpuice.ops.neighbors.cuda import CudaSearch
from gpuice.ops.neighbors.job import Bonds
from gpuice.ops.neighbors.portable import PortableSearch
from gpuice.ops.neighbors.search import MAX_LISTED_BONDS, Search
from gpuice.ops.pairs.contract import PRECISIONS
from gpuice.ops.progress import Progress, silent

FORMS = Forms[type[Search]](portable=PortableSearch, cpu=CpuSearch, cuda=CudaSearch)


def find_bonds(
    atoms: Atoms | DeviceAtoms,
    backend: Backend,
    *,
    cutoffs: Floats | None = None,
    nearest: int = 0,
    degrees: tuple[int, ...] = (),
    partners: bool = False,
    vectors: bool = False,
    progress: Progress | None = None,
    precision: str = "single",
) -> Bonds:
    """Neighbours closer than `cutoffs[centre species, neighbour species]`, or the `nearest` few.

    Periodic images count, an atom's own among them. The neighbours and their vectors are those of
    double precision. `precision` is that of the CUDA kernels' harmonics; the other forms have
    double. The order of an atom's bonds, and the choice among equally near ones, depend on the
    backend.
    """
    with backend.scope():
        search = new_search(atoms.on(backend), cutoffs, nearest, precision)
        if degrees:
            require_harmonics(search, degrees)
            search.refuse_piles()
        if partners or vectors:
            bonds = search.lists(degrees, True, vectors, progress or silent)
        else:
            lists = np.zeros(1, np.int64), np.zeros(0, np.int32), np.zeros((0, 3))
            bonds = Bonds(*search.count(degrees, progress or silent)[:2], *lists)
        return Bonds(
            *map(backend.asarray, bonds, ("int32", "float64", "int64", "int32", "float64"))
        )


def new_search(atoms: DeviceAtoms, cutoffs: Floats | None, nearest: int, precision: str) -> Search:
    check_choice("precision", precision, PRECISIONS)
    if nearest >= atoms.count and not any(atoms.pbc):
        raise InputError(
            f"{atoms.count} atoms without a periodic cell have no {nearest} neighbours each"
        )
    backend, double = atoms.backend, precision == "double"
    if backend.on_gpu:
        kind = double, nearest > 0
        require_once(backend, ("bonds", kind), lambda: agrees(backend, *kind))
    return FORMS.on(backend)(atoms, cutoffs, nearest, double)


def require_harmonics(search: Search, degrees: tuple[int, ...]) -> None:
    """The CUDA form has a kernel for each degree, which is checked before its first use."""
    backend, kind = search.backend, (search.double, search.nearest > 0, degrees)
    if backend.on_gpu:
        require_once(backend, ("harmonics", kind), lambda: agrees(backend, *kind))


def agrees(backend: Backend, double: bool, nearest: bool, degrees: tuple[int, ...] = ()) -> bool:
    """Whether that kind of search matches NumPy on a `tiny_system`, with any harmonics."""
    cutoffs = None if nearest else np.array([[2.5, 3.0], [3.0, 2.0]])
    system = tiny_system(True, False, clumped=nearest)

    def search(where: Backend) -> list[Floats]:
        with where.scope():
            form = FORMS.on(where)(system.on(where), cutoffs, 5 * nearest, double)
            counts, sums, rows = form.rows(degrees, True, MAX_LISTED_BONDS, silent)
            assert rows is not None
            lengths, partners, vectors = map(to_host, rows[:3])
        partners = np.where(np.arange(partners.shape[1]) < lengths[:, None], partners, 0)
        return [to_host(counts), partners.sum(axis=1), vectors.sum(axis=1), to_host(sums)]

    compared = zip(search(backend), search(NumpyBackend()), strict=True)
    return all(np.allclose(a, b, rtol=0, atol=1e-9 if double else 1e-4) for a, b in compared)
