"""Searches a batch in the compiled kernel, a request at a time on each thread."""

import numpy as np

from gpuice.backend.cpu import CpuBackend
from gpuice.geometry.integer import Integers
from gpuice.ops.grid_search import job
from gpuice.ops.grid_search.job import Found, NotFound, Request


def run(backend: CpuBackend, requests: list[Request]) -> list[Found | NotFound]:
    groups, rows, start = list[Integers](), [], 0
    for request in requests:
        kept, folding, slab = len(request.kept), len(request.folding), request.slab
        rules = -1 if slab is None else slab, -1 if request.gamma is None else request.gamma
        groups += request.kept, request.folding
        rows.append(
            (start, kept, start + kept, folding, *rules, request.points, request.only_diagonal)
        )
        start += kept + folding
    table, lengths = np.empty((len(rows), 16), np.int64), np.empty((len(rows), 2))
    backend.kernels.search_grids(
        np.array([request.lattice for request in requests]),
        np.concatenate(groups),
        np.array(rows, np.int64),
        np.array([request.r_min for request in requests], np.float64),
        job.MAX_POINTS,
        job.EXACT_POINTS,
        backend.threads,
        table,
        lengths,
    )
    found: list[Found | NotFound] = []
    for row, (r_min, needed) in zip(table, lengths.tolist(), strict=True):
        irreducible, total, scale, diagonal = row[:4].tolist()
        matrix, halves = row[4:13].reshape(3, 3), row[13:]
        grid = Found(irreducible, total, r_min, matrix, halves, scale, diagonal or None)
        found.append(grid if irreducible else NotFound(needed))
    return found
