"""Sites from the fixed columns of formats that have residues."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuice.io.columns import Characters
from gpuice.system.labels import factorize
from gpuice.system.sites import Residues, Sites
from gpuice.system.species import VIRTUAL, Site, as_symbol


def residue_sites(
    name: Characters,
    residue: Characters,
    residue_id: Characters,
    parts: tuple[slice, ...],
    element: Characters | None = None,
) -> Sites:
    """A new residue starts wherever `residue_id` changes, so numbers may wrap.

    `parts` are its columns for the number, and for the chain, the segment and the insertion code if
    it has those. Where VMD has run out of numbers and writes stars, a residue ends once its first
    atom's name comes again.
    """
    atoms = len(name)
    starts = np.ones(atoms + 1, dtype=bool)
    starts[1:-1] = (residue_id[1:] != residue_id[:-1]).any(axis=1)
    if len(starred := np.flatnonzero(residue_id[:, parts[0].stop - 1] == ord("*"))):
        firsts = np.maximum.accumulate(np.where(starts[starred], starred, 0))
        starts[starred] = (name[starred] == name[firsts]).all(axis=1)
    # Two words an atom: its name and element; its residue and whether it is alone there.
    record = np.full((atoms, 16), 32, np.uint8)
    record[:, : name.shape[1]] = name
    if element is not None:
        record[:, 6:8] = element
    record[:, 8 : 8 + residue.shape[1]] = residue
    record[:, 15] += starts[:-1] & starts[1:]
    (names, name_codes), (residues, residue_codes) = map(factorize, record.view(np.uint64).T.copy())
    pairs, codes = factorize(name_codes.astype(np.int64) * len(residues) + residue_codes)
    kinds = []
    for pair in pairs.tolist():
        text = (
            names[pair // len(residues)].tobytes() + residues[pair % len(residues)].tobytes()
        ).decode("latin-1")
        symbol = VIRTUAL if text[6:8] == "EP" else as_symbol(text[6:8].strip())  # OpenMM's mark
        kinds.append(Site(text[:6].strip(), text[8:15].strip(), symbol, text[15] != " "))
    molecules, firsts = (
        np.cumsum(starts[:-1], dtype=np.int32) - np.int32(1),
        residue_id[starts[:-1]],
    )
    stated = Residues(molecules, *(_as_texts(firsts[:, part]) for part in parts))
    return Sites(tuple(kinds), codes, molecules, residues=stated, grouped_by="residues")


def _as_texts(columns: Characters) -> NDArray[Any]:
    return np.ascontiguousarray(columns).view(f"S{columns.shape[1]}")[:, 0]
