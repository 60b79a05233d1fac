"""Each structure's degeneracy, against counting all the ways to fill its supercell."""

import itertools
import math
from collections import Counter

import ase.io
import numpy as np
import pytest
from ase.build import bulk

from gpuice.alloys import Enumeration

SALT = bulk("NaCl", "rocksalt", 5.64)


@pytest.mark.parametrize(
    ("parent", "species", "options", "total"),
    [
        (bulk("Cu"), ["Cu", "Au"], {"concentrations": {"Au": 0.25}}, math.comb(8, 2)),
        (bulk("Cu"), ["Cu", "Au", "Pd"], {"concentrations": (2, 1, 1)}, 420),
        (bulk("Mg"), ["Mg", "Vac"], {"concentrations": {"Vac": 3 / 16}}, math.comb(16, 3)),
        (
            SALT,
            {"Na": ["Na", "K"], "Cl": ["Cl", "Br"]},
            {"site_shares": {"K": 0.5, "Br": 0.25}},
            1960,
        ),
        (bulk("Cu"), ["Cu", "Au*"], {"concentrations": {"Au*": 0.25}}, math.comb(8, 2) * 6**2),
        (bulk("Cu"), ["Cu", "Au", "Pd"], {"convention": "hart-forcade"}, 3**8 - 3 * 2**8 + 3),
    ],
)
def test_they_add_up_to_the_multinomial_count(parent, species, options, total):
    found = Enumeration(parent, None, species, supercell=(2, 2, 2), **options)
    each = [structure.degeneracy for structure in found]
    assert sum(each) == total
    assert np.concatenate([found.degeneracies(*block) for block in found.blocks()]).tolist() == each


def test_without_smaller_periods_they_add_up_to_the_rest():
    totals = Counter()
    for structure in Enumeration(bulk("Fe"), 5, ["Fe", "Cr"]):
        totals[structure.supercell] += structure.degeneracy
    assert set(totals.values()) == {2**5 - 2}


def test_each_is_the_number_of_fillings_that_pymatgen_matches():
    from pymatgen.core.structure_matcher import StructureMatcher
    from pymatgen.io.ase import AseAtomsAdaptor

    found = Enumeration(bulk("Cu"), None, ["Cu", "Au"], supercell=(2, 2, 2), concentrations=(5, 3))
    fillings = []
    for sites in itertools.combinations(range(8), 3):
        atoms = bulk("Cu").repeat(2)
        atoms.symbols[list(sites)] = "Au"
        fillings.append(AseAtomsAdaptor.get_structure(atoms))
    matcher = StructureMatcher(ltol=0.01, stol=0.02, angle_tol=0.5)
    for structure in found:
        own = AseAtomsAdaptor.get_structure(structure.to_ase())
        assert sum(matcher.fit(own, other) for other in fillings) == structure.degeneracy


def test_the_files_have_them(run, tmp_path):
    ase.io.write(tmp_path / "cu.vasp", bulk("Cu"))
    line = "enumerate cu.vasp --species Cu,Au --supercell 2,2,2 --concentration Au=1/4 -o"
    assert run(f"{line} all.xyz")[0] == run(f"{line} folder")[0] == 0
    weights = [atoms.info["degeneracy"] for atoms in ase.io.read(tmp_path / "all.xyz", ":")]
    assert sorted(weights) == [4, 24]
    titles = [path.read_text().splitlines()[0] for path in sorted((tmp_path / "folder").iterdir())]
    assert [int(title.partition("degeneracy")[2]) for title in titles] == weights
