"""GROMACS's run input. MDAnalysis decodes each kind of molecule, and they are repeated here:
its own parser makes objects for every atom, which takes many seconds for a million."""

from pathlib import Path
from typing import Any

import numpy as np

from gpuice.errors import FileError, naming_file
from gpuice.io.compression import check_expansion, decompressed, plain_name
from gpuice.io.topologies.building import AtomList, repeated, residue_starts
from gpuice.system.sites import Residues, Sites

_NEW_ENCODING = 27  # the generation of the format since GROMACS 2020


def read_tpr(path: Path) -> Sites:
    if path != plain_name(path):
        check_expansion(path, path)
    try:
        with path.open("rb") as file, decompressed(file) as stream:
            types, blocks = _decoded(stream.read())
        sites = [_molecule(one) for one in types]
        named = [(types[kind].name.decode(errors="replace"), sites[kind], n) for kind, n in blocks]
    except Exception as error:  # its decoder fails in every way
        cause = " ".join(f"{type(error).__name__} {error}".split())[:300]
        advice = "; update it, or give the .top file" * isinstance(error, NotImplementedError)
        raise FileError(path, f"MDAnalysis cannot read this topology ({cause}){advice}") from None
    with naming_file(path):
        return repeated(named)


def _decoded(content: bytes) -> tuple[list[Any], list[tuple[int, int]]]:
    """The kinds of molecules; and for each run of them the kind and the number."""
    from MDAnalysis.topology.tpr import setting, utils

    data = utils.TPXUnpacker(content)
    header = utils.read_tpxheader(data)
    if header.fver >= setting.tpxv_AddSizeField and header.fgen >= _NEW_ENCODING:
        data = utils.TPXUnpacker2020.from_unpacker(data)
    if header.bBox:
        utils.extract_box_info(data, header.fver)
    utils.ndo_real(data, header.ngtc * (2 if header.fver < 69 else 1))  # of the thermostats
    if not header.bTop:
        raise ValueError("it holds none")
    symbols = utils.do_symtab(data)
    utils.do_symstr(data, symbols)  # the system's name
    utils.do_ffparams(data, header.fver)
    types = [utils.do_moltype(data, symbols, header.fver) for _ in range(data.unpack_int())]
    blocks = [utils.do_molblock(data) for _ in range(data.unpack_int())]
    counts = [(block.molb_type, block.molb_nmol) for block in blocks]
    if min(map(min, counts)) < 0 or header.natoms != sum(
        len(types[k].atomkinds) * n for k, n in counts
    ):
        raise ValueError(f"its molecules do not have the {header.natoms:,} atoms of its header")
    return types, counts


def _molecule(molecule: Any) -> Sites:
    def column(name: str) -> Any:
        return np.array([getattr(atom, name) for atom in molecule.atomkinds])

    def as_typed(name: str) -> Any:
        """Single precision holds 1.008 as 1.00800001."""
        return column(name).astype(np.float32).astype(str).astype(np.float64)

    starts, of_atom = residue_starts(column("resid"))
    return AtomList(
        column("name"),
        Residues(of_atom, starts),
        column("resname")[starts],
        column("type"),
        column("atomic_number"),
        as_typed("mass"),
        as_typed("charge"),
        np.array(molecule.bonds or [], np.int64),
        np.zeros(len(of_atom), np.int32),
    ).sites()
