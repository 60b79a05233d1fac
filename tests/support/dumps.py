"""LAMMPS dumps made from arrays, and the small files of tests/cases."""

from pathlib import Path

import numpy as np

CASES = Path(__file__).parents[1] / "cases/trajectories"


def dump(columns, rows_by_frame, steps=None, edges=None):
    """Of cubic boxes from 0. The rows are text."""
    count = len(rows_by_frame)
    return "".join(
        f"ITEM: TIMESTEP\n{step}\nITEM: NUMBER OF ATOMS\n{len(rows)}\nITEM: BOX BOUNDS pp pp pp\n"
        + f"0 {edge}\n" * 3
        + f"ITEM: ATOMS {columns}\n"
        + "".join(f"{row}\n" for row in rows)
        for rows, step, edge in zip(
            rows_by_frame, steps or range(count), edges or [10] * count, strict=True
        )
    )


def flight(steps, speed=0.01):
    """One atom that flies along x, seen at these steps."""
    return dump("id type x y z", [[f"1 1 {1 + speed * step} 1 1"] for step in steps], steps)


def walks(frames, atoms, seed=0, step=0.3):
    return np.random.default_rng(seed).normal(0, step, (frames, atoms, 3)).cumsum(axis=0)


def naive_msd(paths):
    lags = range(1, len(paths))
    return np.array([0, *(((paths[m:] - paths[:-m]) ** 2).sum(axis=2).mean() for m in lags)])
