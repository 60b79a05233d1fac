"""A small check for each variant of the CUDA kernels, of which one job launches only a few."""

import itertools
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from gpuice.backend import Backend
from gpuice.ops import counting_sort
from gpuice.ops.chains import contract as chains
from gpuice.ops.gpu_check import tiny_system
from gpuice.ops.harmonics.portable import MAX_DEGREE
from gpuice.ops.modes import checks as modes
from gpuice.ops.neighbors import contract as neighbors
from gpuice.ops.pairs import contract as pairs
from gpuice.ops.pairs.contract import Variant


def kernel_checks(backend: Backend) -> dict[str, Callable[[], bool]]:
    """By name, functions that say whether it matches NumPy. None for a backend without them."""
    if backend.form != "cuda":
        return {}
    cluster, both = tiny_system(False, False), (False, True)
    systems = {
        "all pairs": replace(cluster, positions=cluster.positions[:75]),
        "a cell list": tiny_system(True, False),
        "molecules": tiny_system(True, True),
    }
    checks: dict[str, Callable[[], bool]] = {"many keys": partial(counting_sort.agrees, backend)}
    variants = [Variant(*choices, False) for choices in itertools.product(both, both)]
    for name, atoms in systems.items():
        for variant in *variants, Variant(True, False, True):
            checks[f"the pairs of {name}, {variant}"] = partial(
                pairs.agrees, backend, atoms, variant
            )
    for double, degree in itertools.product(both, range(MAX_DEGREE + 1)):
        name = f"neighbours and their degree {degree} in {'double' if double else 'single'}"
        checks[name] = partial(neighbors.agrees, backend, double, degree % 2 == 1, (degree,))
    for size, name in {0: "links", 2: "lengths", 3: "angles", 4: "dihedrals"}.items():
        checks[f"the tally of {name}"] = partial(chains.agrees, size, backend)
    return checks | modes.kernel_checks(backend)
