"""The primitives, with their results brought to the host."""

from gpuice import ops


def _to_host(backend, arrays):
    return type(arrays)(*(None if array is None else backend.to_host(array) for array in arrays))


def pair_histogram(atoms, r_max, bins, backend, **options):
    return _to_host(backend, ops.pair_histogram(atoms, r_max, bins, backend, **options))


def debye_sum(atoms, q, r_max, backend, **options):
    return backend.to_host(ops.debye_sum(atoms, q, r_max, backend, **options))


def find_bonds(atoms, backend, **options):
    return _to_host(backend, ops.find_bonds(atoms, backend, **options))


def lag_sums(chunks, frames, groups, backend):
    return _to_host(backend, ops.lag_sums(chunks, frames, groups, backend))
