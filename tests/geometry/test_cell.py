import numpy as np
import pytest
from ase.geometry import cellpar_to_cell

from gpuice.geometry import cell as cells


def test_every_way_to_give_a_cell():
    np.testing.assert_array_equal(cells.as_cell(3), np.eye(3) * 3)
    np.testing.assert_array_equal(cells.as_cell([3, 4, 5]), np.diag([3, 4, 5]))
    np.testing.assert_array_equal(cells.as_cell([3, 4, 5, 90, 90, 90]), np.diag([3, 4, 5]))
    np.testing.assert_array_equal(cells.as_cell(range(9)), np.arange(9).reshape(3, 3))
    parameters = [17.1, 26.1, 14.5, 93.1, 115.7, 86.7]
    np.testing.assert_allclose(cells.as_cell(parameters), cellpar_to_cell(parameters), atol=1e-12)


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ([1, 2], "shape"),
        ([1, np.nan, 1], "NaN"),
        ([-1, 1, 1], "negative"),
        ("box", "numbers"),
        ([1, 1, 1, 120, 120, 120], "singular"),
    ],
)
def test_bad_cells(value, message):
    with pytest.raises(ValueError, match=message):
        cells.as_cell(value)


def test_widths_and_volume_of_a_left_handed_hexagonal_cell():
    cell = cells.as_cell([2, 2, 5, 90, 90, 120])[[1, 0, 2]]
    np.testing.assert_allclose(cells.widths(cell), [3**0.5, 3**0.5, 5])
    assert cells.volume(cell) == pytest.approx(10 * 3**0.5)
    assert cells.volume(np.diag([1.0, 1, 0])) is None
