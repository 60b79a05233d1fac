"""Sites from the fixed columns of formats that have residues. A residue counts as a molecule."""

import numpy as np

from gpuice.io.columns import Characters
from gpuice.system.frame import factorize
from gpuice.system.source import Sites
from gpuice.system.species import Site, as_symbol


def residue_sites(
    name: Characters, residue: Characters, residue_id: Characters, element: Characters | None = None
) -> Sites:
    """A new residue starts wherever `residue_id` changes, so numbers may wrap."""
    atoms = len(name)
    starts = np.ones(atoms + 1, dtype=bool)
    starts[1:-1] = (residue_id[1:] != residue_id[:-1]).any(axis=1)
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
        stated = as_symbol(text[6:8].strip())
        kinds.append(Site(text[:6].strip(), text[8:15].strip(), stated, text[15] != " "))
    return Sites(tuple(kinds), codes, np.cumsum(starts[:-1], dtype=np.int32) - np.int32(1))
