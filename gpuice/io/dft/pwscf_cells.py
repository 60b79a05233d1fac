"""The vectors that pw.x takes for each `ibrav`, as its manual of version 7 lists them."""

import numpy as np

from gpuice.errors import InputError
from gpuice.geometry.cell import Floats, as_cell

#: Twice the primitive vectors, in those of the conventional cell.
_CENTRED = {
    2: [(-1, 0, 1), (0, 1, 1), (-1, 1, 0)],
    3: [(1, 1, 1), (-1, 1, 1), (-1, -1, 1)],
    -3: [(-1, 1, 1), (1, -1, 1), (1, 1, -1)],
    7: [(1, -1, 1), (1, 1, 1), (-1, -1, 1)],
    9: [(1, 1, 0), (-1, 1, 0), (0, 0, 2)],
    -9: [(1, -1, 0), (1, 1, 0), (0, 0, 2)],
    91: [(2, 0, 0), (0, 1, -1), (0, 1, 1)],
    10: [(1, 0, 1), (1, 1, 0), (0, 1, 1)],
    11: [(1, 1, 1), (-1, 1, 1), (-1, -1, 1)],
    13: [(1, 0, -1), (0, 2, 0), (1, 0, 1)],
    -13: [(1, 1, 0), (-1, 1, 0), (0, 0, 2)],
}


def bravais_vectors(ibrav: int, celldm: list[float]) -> Floats:
    """In units of the first length. `celldm` has its six numbers."""
    _, b, c, *cosines = celldm
    if max(map(abs, cosines)) >= 1 or (abs(ibrav) == 5 and cosines[0] <= -0.5):
        raise InputError(f"the cosines {cosines} enclose no volume")
    if abs(ibrav) == 5:
        return _rhombohedral(cosines[0], along_z=ibrav > 0)
    fourth, fifth, sixth = np.degrees(np.arccos(cosines))
    conventional: dict[tuple[int, ...], list[float]] = {
        (1, 2, 3, -3): [1, 1, 1, 90, 90, 90],
        (4,): [1, 1, c, 90, 90, 120],
        (6, 7): [1, 1, c, 90, 90, 90],
        (8, 9, -9, 91, 10, 11): [1, b, c, 90, 90, 90],
        (12, 13): [1, b, c, 90, 90, fourth],
        (-12, -13): [1, b, c, 90, fifth, 90],
        (14,): [1, b, c, fourth, fifth, sixth],
    }
    parameters = next((cell for kinds, cell in conventional.items() if ibrav in kinds), None)
    if parameters is None:
        raise InputError(f"pw.x has no ibrav = {ibrav}")
    if min(parameters[:3]) <= 0:
        raise InputError(f"ibrav = {ibrav} needs more lengths: celldm(2) and (3), or B and C")
    return np.asarray(np.array(_CENTRED.get(ibrav, 2 * np.eye(3))) / 2 @ as_cell(parameters))


def _rhombohedral(cosine: float, along_z: bool) -> Floats:
    across, along = np.sqrt((1 - cosine) / 6), np.sqrt((1 + 2 * cosine) / 3)
    if along_z:
        x = np.sqrt(3) * across
        return np.array([(x, -across, along), (0, 2 * across, along), (-x, -across, along)])
    # The three-fold axis is along (1, 1, 1).
    return np.asarray((along + np.sqrt(2) * across * (1 - 3 * np.eye(3))) / np.sqrt(3))
