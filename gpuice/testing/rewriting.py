"""The same system, written down in other ways."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gpuice.backend import to_host
from gpuice.geometry import cell as cells
from gpuice.geometry.cell import Floats
from gpuice.io.formats.objects import HeldSource, raw_frame_of
from gpuice.system import Frame, Trajectory
from gpuice.system.columns import FORCES, IMAGES, VELOCITIES, Columns
from gpuice.system.labels import factorize
from gpuice.system.sites import Sites
from gpuice.system.source import RawFrame
from gpuice.system.species import VIRTUAL, Site

COPIES = 2  # in the supercell


def spelled_out(frame: Frame) -> RawFrame:
    """On the host, with its molecules as they have been found, and without ids or image flags."""
    molecules = None if frame.molecules is None else factorize(frame.molecules)[1]
    sites = Sites.verbatim(
        frame.labels,
        molecules,
        grouped_by="molecules",
        bonds=frame.bonds,
        charges=frame.makeup["charges"],
        own_masses=frame.makeup["masses"],
    )
    if (types := frame.makeup["types"]) is not None:
        pairs, codes = factorize(types * len(names := frame.labels.names) + frame.labels.codes)
        both = (divmod(pair, len(names)) for pair in pairs.tolist())
        kinds = tuple(Site(names[k], stated=names[k], type=str(n)) for n, k in both)
        sites = replace(sites, kinds=kinds, codes=codes)
    columns = Columns(
        {name: to_host(values) for name, values in frame.all_columns.without([IMAGES]).items()}
    )
    positions = np.asarray(to_host(frame.positions), np.float64)
    return replace(
        raw_frame_of(frame),
        positions=positions,
        sites=sites,
        columns=columns,
        ids=None,
        images=None,
    )


def as_trajectory(frames: list[RawFrame]) -> Trajectory:
    return Trajectory(HeldSource(frames, open_by_default=False))


def shaken(frame: RawFrame, size: float, seed: int) -> RawFrame:
    """By so many Å. Each frame moves alike, so that molecules and paths stay as they are."""
    moves = np.random.default_rng(seed).normal(0, size, frame.positions.shape)
    return frame.with_fields(positions=np.asarray(frame.positions) + moves * _in_plane(frame))


def _turned(frame: RawFrame) -> RawFrame:
    cos, sin = np.cos(0.7), np.sin(0.7)
    about_z = np.array([[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]])
    about_x = np.roll(about_z, 1, (0, 1))
    return _mapped(frame, about_z if frame.dimensions == 2 else about_z @ about_x @ about_z)


def _mirrored(frame: RawFrame) -> RawFrame:
    return _mapped(frame, np.diag([-1.0, 1.0, 1.0]))


def _mapped(frame: RawFrame, matrix: Floats) -> RawFrame:
    vectors = {
        key: frame.columns[key] @ matrix for key in (VELOCITIES, FORCES) if key in frame.columns
    }
    return replace(
        frame,
        positions=frame.positions @ matrix,
        cell=None if frame.cell is None else frame.cell @ matrix,
        origin=None if frame.origin is None else frame.origin @ matrix,
        columns=frame.columns.plus(vectors),
    )


def _moved(frame: RawFrame) -> RawFrame:
    """Along periodic axes by a share of the cell, so that one which breathes adds no motion."""
    shift = np.array([0.31, -0.47, 1.23]) * _in_plane(frame)
    return frame.with_fields(positions=frame.positions + shift @ _basis(frame))


def _wrapped(frame: RawFrame) -> RawFrame:
    """Into a cell whose faces are not the source's, and so cut other molecules."""
    basis = _basis(frame)
    crossed = np.floor(frame.positions @ np.linalg.inv(basis) + 0.37) * frame.pbc
    return frame.with_fields(positions=frame.positions - crossed @ basis)


def _in_another_basis(frame: RawFrame) -> RawFrame:
    change, (a, b, *_) = np.eye(3), np.flatnonzero(frame.pbc)
    change[b, a] = 1
    return frame.with_fields(cell=change @ np.asarray(frame.cell))


def _shuffled(frame: RawFrame) -> RawFrame:
    return _of_rows(frame, np.random.default_rng(0).permutation(len(frame.positions)))


def _with_virtual_sites(frame: RawFrame) -> RawFrame:
    """A massless one after every third atom, in its molecule."""
    atoms, own = len(frame.positions), _sites(frame)
    rows = np.sort(np.append(np.arange(atoms), np.arange(0, atoms, 3)))
    is_site = np.diff(rows, prepend=-1) == 0
    longer = _of_rows(frame, rows)
    sites = _sites(longer)
    sites = replace(
        sites,
        kinds=(*own.kinds, Site("MW", stated=VIRTUAL, type="0")),
        codes=np.where(is_site, np.int32(len(own.kinds)), sites.codes),
        bonds=None if own.bonds is None else np.flatnonzero(~is_site).astype(np.int32)[own.bonds],
        own_masses=None if sites.own_masses is None else sites.own_masses * ~is_site,
        charges=None if sites.charges is None else sites.charges * ~is_site,
    )
    positions = longer.positions + 0.1 * is_site[:, None] * _in_plane(frame)
    return replace(longer, positions=positions, sites=sites)


def _as_a_supercell(frame: RawFrame) -> RawFrame:
    """Its molecules must be whole, and its paths unwrapped."""
    atoms, own, axis = len(frame.positions), _sites(frame), frame.pbc.index(True)
    copy, cell = np.repeat(np.arange(COPIES, dtype=np.int32), atoms), np.array(frame.cell)
    longer = _of_rows(frame, np.tile(np.arange(atoms), COPIES))
    sites = _sites(longer)
    if own.molecules is not None:
        sites = replace(sites, molecules=np.tile(own.molecules, COPIES) + atoms * copy)
    if own.bonds is not None:
        sites = replace(sites, bonds=np.concatenate([own.bonds + atoms * k for k in range(COPIES)]))
    positions = longer.positions + copy[:, None] * cell[axis]
    cell[axis] *= COPIES
    return replace(longer, positions=positions, cell=cell, sites=sites)


def _of_rows(frame: RawFrame, rows: Any) -> RawFrame:
    sites, columns = _sites(frame).take(rows), frame.columns.take(rows)
    return frame.with_fields(positions=frame.positions[rows], sites=sites, columns=columns)


def _sites(frame: RawFrame) -> Sites:
    assert frame.sites is not None
    return frame.sites


def _basis(frame: RawFrame) -> Floats:
    return cells.completed(frame.cell, frame.pbc)


def _in_plane(frame: RawFrame) -> Floats:
    return np.array([1.0, 1.0, frame.dimensions == 3])


class Rewriting(NamedTuple):
    check: str
    rewrite: Callable[[RawFrame], RawFrame]
    periodic_axes: int = 0  # that it needs


#: By what an analysis that fails it `depends_on`.
REWRITINGS = {
    "orientation": Rewriting("turned", _turned),
    "handedness": Rewriting("mirrored", _mirrored),
    "origin": Rewriting("moved", _moved),
    "wrapping": Rewriting("wrapped", _wrapped, 1),
    "basis": Rewriting("in another basis", _in_another_basis, 2),
    "order": Rewriting("with its atoms shuffled", _shuffled),
    "virtual sites": Rewriting("with virtual sites", _with_virtual_sites),
    "size": Rewriting("as a supercell", _as_a_supercell, 1),
}
