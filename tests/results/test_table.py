"""The result that a dict becomes."""

import numpy as np
import pytest

import gpuice
from tests.support.custom import returning
from tests.support.runs import in_memory

AWKWARD = {
    "r": np.array([0.5, 1.0, 2.0]),
    "z": np.array([1j, np.nan, complex(np.inf, -2)]),
    "z.imag": np.array([True, False, True]),
    "header": np.float32([1 / 3, -np.inf, 3]),
    "# file": np.array(["=a", "b,c", ""]),
    "err_r": np.uint8([1, 2, 255]),
    "number": np.complex128(3 - 1j),
    "count": np.int64(2**62 + 1),
    "word": np.str_("ice"),
    "matrix": np.arange(6.0).reshape(2, 3),
    "longer": np.arange(5),
    "nothing": np.zeros((0, 2)),
}


def result_of(values, **how):
    mine = returning(lambda f, n: {}, result=lambda self, totals: values)
    return gpuice.analyze(in_memory(), [mine], **how)[0]


@pytest.mark.parametrize("suffix", [".csv", ".npz", ".json"])
@pytest.mark.parametrize("keys", [AWKWARD, ["number", "count", "word"], ["matrix"], []], ids=len)
def test_any_values_come_back_bit_for_bit(tmp_path, suffix, keys):
    result_of({key: AWKWARD[key] for key in keys}).save(tmp_path / f"a{suffix}")
    found = gpuice.load(tmp_path / f"a{suffix}")
    assert list(found) == list(keys)
    for key in keys:
        np.testing.assert_array_equal(found[key], AWKWARD[key], strict=True)


def test_any_values_make_a_report(tmp_path):
    assert result_of(AWKWARD, output=tmp_path).frames == 13
    assert "number, imaginary part" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert gpuice.load(tmp_path / "mine.csv")["count"] == 2**62 + 1


def test_a_dict_within_is_flattened():
    found = result_of({"g": {("O", "H"): [1, 2], 3: None}})
    assert list(found) == ["g.O-H", "g.3"]
    assert np.isnan(found["g.3"])


def test_curves_run_over_a_rising_first_value(tmp_path):
    figure = result_of({"r": [1, 2, 4], "g": [3, 1, 2], "t": np.ones(13)}).plot(tmp_path / "a.png")
    assert [(a.get_xlabel(), a.get_ylabel()) for a in figure.axes] == [("r", "g"), ("frame", "t")]
    assert figure.axes[0].lines[0].get_xydata().tolist() == [[1, 3], [2, 1], [4, 2]]
    with pytest.raises(ValueError, match="no curve to plot among mean"):
        result_of({"mean": 1}).plot(tmp_path / "b.png")
