"""The ions of a conductivity: a molecule counts once, at its centre, with its net charge."""

from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from gpuice import FrameBatch
from gpuice.backend import Array, to_host
from gpuice.backend.shares import filled_by_shares
from gpuice.errors import diverted_warnings
from gpuice.geometry.cell import Floats
from gpuice.geometry.nearby import Lattice
from gpuice.system import Frame
from gpuice.system.joining import Joints
from gpuice.system.labels import Labels, factorize
from gpuice.system.molecules import Members

#: Bonds that grow so many times as long over a run were none.
_PARTED = 1.5
#: A molecule without bonds that reaches over so much of the cell is a solid or a whole phase.
_WIDEST = 0.75


class Ions(NamedTuple):
    members: Members  # the charged atoms of each
    shares: Floats | None  # of those in their ion's mass; None if each ion is one atom
    kinds: Labels
    charges: Floats  # of each kind

    @classmethod
    def of(cls, first: Frame, last: Frame, charges: Floats) -> Self:
        """`charges` are those of the atoms. `last` shows which molecules hold together."""
        rows = np.flatnonzero(charges)
        members = Members.of(_ion_numbers(first, last, charges != 0), rows)
        if len(members.sizes) == len(rows):
            members = Members(rows, np.arange(len(rows)), np.ones(len(rows), np.intp))
            kinds = first.labels.subset(rows)
            each = np.zeros(len(kinds.names))
            each[kinds.codes] = charges[rows]
            return cls(members, None, kinds, each)
        masses = np.nan_to_num(first.masses[members.rows], nan=1.0)
        totals = np.bincount(members.owners, masses)
        net = members.sums(charges).round(9)
        distinct, codes = np.unique(np.stack([net, totals.round(3)]), axis=1, return_inverse=True)
        kinds = Labels(tuple(map(str, range(distinct.shape[1]))), codes.ravel().astype(np.int32))
        return cls(members, masses / totals[members.owners], kinds, distinct[0])

    def steps(self, frames: FrameBatch, of_atoms: Array) -> Array:
        """From (frames, 3, atoms) to (frames, 3, ions)."""
        xp, rows = frames.xp, frames.constant(self.members.rows)
        if self.shares is None:
            return filled_by_shares(frames.backend, lambda some: _taken(xp, of_atoms, some), rows)
        weighted = xp.astype(xp.take(of_atoms, rows, axis=2), xp.float64) * frames.constant(
            self.shares
        )
        sums = xp.cumulative_sum(weighted, axis=2, include_initial=True)
        starts = frames.constant(self.members.starts)
        ends = starts + frames.constant(self.members.sizes)
        return xp.astype(_taken(xp, sums, ends) - _taken(xp, sums, starts), of_atoms.dtype)


def _taken(xp: Any, steps: Array, rows: Array) -> Array:
    """With the axes side by side in memory, as the series will be."""
    return xp.stack([xp.take(steps[:, k, :], rows, axis=1) for k in range(3)], axis=2).mT


def _ion_numbers(first: Frame, last: Frame, is_charged: NDArray[np.bool_]) -> NDArray[Any]:
    """Each atom's molecule; but the atoms of a network, or of a group that parts, count alone."""
    alone = np.arange(len(first))
    if first.molecules is None or len(last) != len(first):
        return alone
    molecules = factorize(first.molecules)[1]
    if np.bincount(molecules[is_charged]).max() == 1:
        return alone
    joints = Joints.of(first, is_charged)
    with diverted_warnings():  # of what spans the cell
        shifts, is_endless = joints.shifts(first)
    before, after = (np.bincount(molecules, _lengths(frame, joints)) for frame in (first, last))
    has_parted = after > _PARTED * before
    is_loose = is_endless | has_parted[molecules]
    if first.bonds is None:
        fractions = Lattice.of(first.cell, first.pbc).fractions(to_host(first.positions) + shifts)
        members = Members.of(molecules, alone)
        # Where most groups of a size part, the rest of them are together by chance.
        sizes = members.sizes
        is_loose |= (2 * np.bincount(sizes, has_parted) > np.bincount(sizes))[sizes][molecules]
        in_turn = fractions[members.rows]
        spans = np.maximum.reduceat(in_turn, members.starts) - np.minimum.reduceat(
            in_turn, members.starts
        )
        is_loose |= (spans.max(axis=1) > _WIDEST)[molecules]
    return np.where(is_loose, len(first) + alone, molecules)


def _lengths(frame: Frame, joints: Joints) -> Floats:
    positions, lattice = to_host(frame.positions), Lattice.of(frame.cell, frame.pbc)
    return np.asarray(
        np.linalg.norm(lattice.shortest(positions - positions[joints.parents]), axis=1)
    )
