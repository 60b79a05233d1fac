"""The checks of `gpuice selftest` that need disorder: every label, and clusters of many sizes."""

from collections.abc import Callable
from typing import Any

import numpy as np

import gpuice
from gpuice.backend import Backend
from gpuice.system import Trajectory

_OPTIONS: dict[str, tuple[str, dict[str, Any]]] = {
    "CHILL+, melting": ("chill", {"precision": "double"}),
    "q6·q6, melting": ("solid", {"cutoff": 3.3, "select": "O", "precision": "double"}),
    "q6, averaged": ("ql", {"l": 6, "neighbors": 5, "average": True, "precision": "double"}),
    "clusters of ice": ("clusters", {"among": "ice"}),
    "clusters, all sizes": ("clusters", {"cutoff": 2.75, "among": "O"}),
    "H bonds, shuffled": ("hbonds", {"lifetimes": False}),
    "tetrahedral order": ("tetra", {}),
    "profile": ("profile", {"value": "x", "by_frame": True}),
    "MSD, changing cell": ("msd", {"remove_drift": True, "scheme": "toroidal"}),
}


def study_checks(ice: Trajectory) -> dict[str, tuple[Callable[[Backend], Any], float]]:
    """As `selftest.checks`, on a few frames of water in threes, whose lower half is melted."""
    melting = _melting(ice)

    def numbers(analysis: tuple[str, dict[str, Any]]) -> Callable[[Backend], Any]:
        def run(backend: Backend) -> Any:
            # A frame in each task is a batch of its own, so that a GPU runs ahead on the later.
            table = gpuice.analyze(melting, [analysis], backend=backend, blocks=1, chunk=1)[
                0
            ].to_table()
            arrays = [np.asarray(one) for one in (table.columns | table.arrays).values()]
            return np.nan_to_num(np.concatenate([a.ravel() for a in arrays if a.dtype.kind != "U"]))

        return run

    return {label: (numbers(analysis), 1e-8) for label, analysis in _OPTIONS.items()}


def _melting(ice: Trajectory) -> Trajectory:
    """Its atoms are in no order, and its cell breathes and does not start at the origin."""
    first, random = ice[0], np.random.default_rng(0)
    assert first.cell is not None
    molecules = np.array([frame.positions for frame in ice]).reshape(len(ice), -1, 3, 3)
    is_low = molecules[:1, :, :1, 2:] < first.cell[2, 2] / 2
    molecules += is_low * random.normal(0, 0.3, (1, molecules.shape[1], 1, 3))
    order, scales = random.permutation(len(first)), 1 + 0.002 * np.arange(len(ice))[:, None, None]
    edges = first.cell.diagonal()
    positions = molecules.reshape(len(ice), -1, 3)[:, order] % edges - 0.4 * edges
    return gpuice.Trajectory(positions * scales, first.cell * scales, first.species[order], dt=1)
