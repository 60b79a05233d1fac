"""What holds for every text format."""

import bz2
import gzip
import lzma
import pickle
import re
import tracemalloc
import warnings

import numpy as np
import pytest

import gpuice
from gpuice.io import lines
from tests.support.samples import FRAMES, POSITIONS, TEXTS, assert_is_sample

AS_SAVED = {
    "plain": str.encode,
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16-be": lambda text: text.encode("utf-16-be"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "blank lines at the end": lambda text: (text + "\n \n\n").encode(),
    "no last line end": lambda text: text[:-1].encode(),
    "lower case": lambda text: text.lower().encode(),
    "upper case": lambda text: text.upper().encode(),
    "latin-1 title": lambda text: text.replace("water", "eau à 5 °C").encode("latin-1"),
    "gz": lambda text: gzip.compress(text.encode()),
    "bz2": lambda text: bz2.compress(text.encode()),
    "xz": lambda text: lzma.compress(text.encode("utf-16")),
}


@pytest.fixture(params=TEXTS)
def suffix(request):
    return request.param


@pytest.mark.parametrize("chunk", [1 << 18, 128])
@pytest.mark.parametrize("variant", AS_SAVED)
def test_however_it_was_saved(write, monkeypatch, suffix, variant, chunk):
    monkeypatch.setattr(lines, "_CHUNK", chunk)
    path = write(f"névé 1{suffix.upper()}", AS_SAVED[variant](TEXTS[suffix]))
    trajectory = gpuice.open(path)
    assert_is_sample(trajectory)
    shuffled = [frame.positions for frame in trajectory[[2, 0, 0, 1]]]
    np.testing.assert_allclose(shuffled, POSITIONS[[2, 0, 0, 1]])
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("suffix", [".xyz", ".lammpstrj"])
def test_tabs_and_fortran_exponents(write, suffix):
    text = re.sub(r"(\.\d{4})", r"\1D+00", TEXTS[suffix]).replace(" ", "\t")
    assert_is_sample(gpuice.open(write("a" + suffix, text)))


def test_a_last_frame_cut_anywhere_is_dropped_with_a_warning(write, suffix):
    text, start = TEXTS[suffix], len("".join(FRAMES[suffix][:2]))
    for size in range(start + 1, len(text)):
        with warnings.catch_warnings(record=True, action="always") as caught:
            trajectory = gpuice.open(write("a" + suffix, text[:size]))
        kept = text[start:size]
        assert_is_sample(trajectory, len(trajectory))
        assert len(trajectory) >= 2
        if len(trajectory) == 2 and (suffix != ".pdb" or "ATOM " in kept):
            assert "last frame is incomplete" in str(caught[0].message), size


def test_cut_compressed_data_keeps_its_whole_frames(write, suffix):
    data = gzip.compress(TEXTS[suffix].encode(), compresslevel=0)[:-120]
    with pytest.warns(gpuice.GpuiceWarning, match="last frame is incomplete"):
        assert_is_sample(gpuice.open(write(f"a{suffix}.gz", data)), 2)


@pytest.mark.parametrize("damage", ["x.", ",", "nan"])
def test_a_damaged_number_is_an_error_with_its_line(write, suffix, damage):
    rows = TEXTS[suffix].splitlines(keepends=True)
    line = 2 * len(rows) // 3 - 2
    width = 8 if suffix in (".gro", ".pdb") else 0
    replacement = {
        "x.": lambda m: m[0][:-1] + "x",
        ",": lambda m: m[0].replace(".", ","),
        "nan": lambda m: "nan".rjust(len(m[0]) if width else 0),
    }
    rows[line - 1] = re.sub(r"-?\d+\.\d+", replacement[damage], rows[line - 1], count=1)
    trajectory = gpuice.open(write("a" + suffix, "".join(rows)))
    with pytest.raises(gpuice.FileError, match=f"line {line}: "):
        trajectory[1]
    np.testing.assert_allclose(trajectory[2].positions, POSITIONS[2])


@pytest.mark.parametrize("suffix", [".xyz", ".lammpstrj", ".gro"])
@pytest.mark.parametrize("count", ["5", "7", "600", "1000000000000"])
def test_a_wrong_atom_count_is_no_half_written_frame(write, suffix, count):
    third = len(FRAMES[suffix][0])
    rest = re.sub(r"(?m)^ *6$", count, TEXTS[suffix][third:], count=1)
    with pytest.raises(gpuice.FileError, match=r"line \d+"):
        list(gpuice.open(write("a" + suffix, TEXTS[suffix][:third] + rest)))


def test_random_damage_gives_frames_or_a_clear_error(write, suffix):
    random, refused = np.random.default_rng(0), 0
    for _ in range(400):
        data = bytearray(TEXTS[suffix].encode())
        for at in random.integers(len(data) - 40, size=random.integers(1, 4)):
            data[at : at + random.integers(0, 9)] = random.choice(
                list(b'\n\r 0.-e9\0\xff"=A'), random.integers(0, 4)
            ).tolist()
        try:
            with warnings.catch_warnings(action="ignore", category=gpuice.GpuiceWarning):
                frames = list(gpuice.open(write("a" + suffix, bytes(data))))
        except gpuice.FileError:
            refused += 1
        else:
            assert all(np.isfinite(frame.positions).all() for frame in frames)
    assert refused > 100


@pytest.mark.parametrize(
    "content", [b"", b"\n\n", bytes(range(256)) * 9, b"7" * (1 << 25)], ids=len
)
def test_a_file_of_something_else(write, suffix, content):
    with pytest.raises(gpuice.FileError):
        gpuice.open(write("a" + suffix, content))


def test_memory_does_not_hold_the_file(write):
    path = write("a.xyz", ("500\n\n" + "O 1.234567 2.345678 3.456789\n" * 500) * 1000)
    gpuice.open(path)
    tracemalloc.start()
    try:
        assert sum(map(len, gpuice.open(path)[::10])) == 50_000
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < path.stat().st_size / 5


def test_a_trajectory_survives_pickling_and_a_change_of_folder(write, suffix, monkeypatch):
    monkeypatch.chdir(write("a" + suffix, TEXTS[suffix]).parent)
    trajectory = gpuice.open("a" + suffix)
    monkeypatch.chdir("..")
    assert_is_sample(pickle.loads(pickle.dumps(trajectory)))


def test_the_format_comes_from_the_argument_the_content_or_the_name(write, tmp_path):
    assert_is_sample(gpuice.open(write("dump.melt", TEXTS[".lammpstrj"])))
    assert_is_sample(gpuice.open(write("dump.xyz", TEXTS[".lammpstrj"])))
    assert_is_sample(gpuice.open(write("a.txt", TEXTS[".gro"]), format="GRO"))
    for path, message in [
        ("a.txt", "unknown format"),
        ("b.xyz", "no such file"),
        (".", "a folder"),
    ]:
        with pytest.raises(ValueError, match=message):
            gpuice.open(tmp_path / path)
    with pytest.raises(ValueError, match="unknown format 'cif'"):
        gpuice.open(tmp_path / "a.txt", format="cif")
