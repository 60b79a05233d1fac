"""`convert` and `info FILE`, and names that try to be more than text."""

import csv
import html.parser

import ase.io
import numpy as np
import pytest

import gpuice
from tests.support.more_samples import FRACTIONS
from tests.support.samples import CELL, POSITIONS, TEXTS, assert_is_sample


@pytest.mark.parametrize(
    ("to", "columns"),
    [("cartesian", POSITIONS), ("fractional", FRACTIONS), ("centered", FRACTIONS - 0.5)],
)
def test_convert(run, to, columns):
    assert run(f"convert w.gro -o out.xyz --to {to}")[0] == 0
    written = np.loadtxt("out.xyz", skiprows=2, max_rows=6, usecols=(1, 2, 3))
    np.testing.assert_allclose(written, columns[0], atol=1e-8)
    assert_is_sample(back := gpuice.open("out.xyz"))
    assert (back[1].time, back[1].molecules.tolist()) == (2.5, [0, 0, 0, 1, 1, 1])
    atoms = ase.io.read("out.xyz")
    np.testing.assert_allclose(atoms.positions, POSITIONS[-1], atol=1e-8)
    np.testing.assert_allclose(atoms.cell, CELL)


def test_convert_loses_nothing(run, tmp_path):
    assert run("convert w.gro new.xyz --frames 1: --select O")[0] == 0
    assert list(map(len, gpuice.open("new.xyz"))) == [2, 2]
    for line, cause in [
        ("w.gro w.xyz", "with -o"),
        ("w.gro 'w.x*' -o w.xyz", "this is the input"),
        ("types.xyz -o new.xyz --to fractional", "need a cell"),
        ("w.gro -o out.pdb", "must end in"),
    ]:
        status, _, errors = run(f"convert {line}")
        assert (status, cause in errors) == (2, True), errors
    with pytest.raises(gpuice.FileError, match="this is the input"):
        gpuice.convert("w.xyz", "w.xyz")
    assert (tmp_path / "w.xyz").read_text() == TEXTS[".xyz"]
    assert "NA will be read back as Na" in run("convert w.xyz -o o.xyz --species O=NA")[2]


def test_info(run, write):
    status, out, _ = run("info w.gro --dt 0.5")
    assert status == 0
    assert [" ".join(line.split()) for line in out.splitlines()] == [
        "w.gro",
        "frames 3",
        "atoms 6 (H: 4, O: 2) in 2 molecules",
        "cell 12.0000 11.1803 13.3791 Å, 78.039° 94.286° 79.695°, periodic: xyz",
        "units in the file: nm and ps",
        "times 0 to 1 ps, 0.5 ps apart on average",
        "steps none",
        "names HW1 HW2 → H",
        "OW → O",
    ]
    rows = TEXTS[".xyz"].splitlines(keepends=True)
    write("bad.xyz", "".join([*rows[:11], "H 0 0\n", *rows[12:]]))
    assert run("info bad.xyz")[0] == 0
    assert "line 12" in run("info bad.xyz --check")[2]


NAMES = ["=1+1", "<script>", r"$\frac$", "q,=1+1", "q;@x", '"', "%s{0}"]


@pytest.mark.slow
def test_names_stay_text(run, write, tmp_path):
    atoms = "".join(f"{name} {n} {n % 2} 0\n" for n, name in enumerate(NAMES))
    write("<b>,=x.xyz", f"7\nCUB 9\n{atoms}" * 6)
    flags = "--rdf --sq --ql --msd --bonds --rings --cutoff 1.5 --dt 1 -o out"
    status, _, errors = run(f"analyze '<b>,=x.xyz' {flags}")
    assert status == 0, errors
    write("e.xyz", "1\n\n\x1b[2J 0 0 0\n")
    assert r"'\x1b[2J' holds a control character" in run("info e.xyz")[2]
    for path in tmp_path.glob("out/*.csv"):
        assert set(gpuice.load(path).species) == set(NAMES)
        for delimiter in ",;":
            for row in csv.reader(path.read_text().splitlines(), delimiter=delimiter):
                assert not any(cell.startswith(("=", "@")) for cell in row), (path.name, row)
    tags, parser = set(), html.parser.HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.add(tag)
    parser.feed((tmp_path / "out/report.html").read_text())
    assert "table" in tags
    assert not tags & {"script", "b"}


def test_a_name_cannot_add_lines_to_xyz(tmp_path):
    frame = gpuice.Frame(POSITIONS[0], CELL, "a\nO 0 0 0")
    gpuice.convert(frame, tmp_path / "a.xyz")
    assert len((tmp_path / "a.xyz").read_text().splitlines()) == 8
