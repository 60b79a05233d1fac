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
from gpuice.ops.neighbors.sampling import refuse_piles
from gpuice.ops.neighbors.search import Search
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
            refuse_piles(search.atoms, cutoffs)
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
        require_once(backend, ("bonds", double), lambda: agrees(backend, double))
    return FORMS.on(backend)(atoms, cutoffs, nearest, double)


def agrees(backend: Backend, double: bool, degrees: tuple[int, ...] = (3, 6)) -> bool:
    """Whether both kinds of search match NumPy on a `tiny_system`."""

    def search(where: Backend, cutoffs: Floats | None, nearest: int) -> Bonds:
        with where.scope():
            form = FORMS.on(where)(tiny_system(True, False).on(where), cutoffs, nearest, double)
            return Bonds(*map(to_host, form.lists(degrees, True, True, silent)))

    for rule in [(np.array([[2.5, 3.0], [3.0, 2.0]]), 0), (None, 5)]:
        found, expected = search(backend, *rule), search(NumpyBackend(), *rule)
        same_partners = np.array_equal(np.sort(found.partners), np.sort(expected.partners))
        tolerance = 1e-9 if double else 1e-4
        if not (same_partners and np.allclose(found.sums, expected.sums, rtol=0, atol=tolerance)):
            return False
    return True
