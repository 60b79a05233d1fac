"""Each CUDA kernel of the density modes and of the sums over time, broken on purpose."""

import pytest

from tests.support.gpu.broken import passes_when_changed

pytestmark = pytest.mark.slow
TILES, BLOCK, SERIES, STRIPS = (
    f"common/{name}.h" for name in ("grid_tiles", "mode_block", "series", "strips")
)
#: For each kernel: its file, a part of it, and a fault in that part's place.
FAULTS = {
    "find_tiles, an index": (TILES, "tile(0), tile(1), tile(2))", "tile(0), tile(2), tile(2))"),
    "spread, a narrow last tile": ("spread.cu", "spans_last ? 3 : 2", "2"),
    "spread, a sign": ("spread.cu", "sign *= own.sign()", "sign = own.sign()"),
    "spread, a share": ("spread.cu", "round += job.shares", "round += 1"),
    "spread, a later stage": ("spread.cu", "strengths[first + atom]", "strengths[atom]"),
    "bin_modes, an index": (BLOCK, "block.start[2] + at.column", "block.start[1] + at.column"),
    "take_modes, an index": (
        BLOCK,
        "first_row + mode_and_row[2 * vector + 1]",
        "first_row + vector",
    ),
    "write_turns, an index": ("common/fractions.h", "of(frame, row - frame * count)", "of(0, row)"),
    "sum_modes, an index": ("direct_modes.cu", "job.species + run.key", "job.species"),
    "sum_self_power, an index": ("self_power.cu", "twiddles[3 * k]", "twiddles[2 * k]"),
    "sum_self_power, an odd power": ("self_power.cu", "job.side_bits % 2 ?", "false ?"),
    "write_phases, an index": (SERIES, "vector = 0, ++atom", "vector = 0"),
    "gather_series, its padding": (SERIES, "band.place] = 0;", "band.place] = 1;"),
    "add_power, an index": (SERIES, "offset + band.place", "band.place"),
    "copy_strip, an index": (STRIPS, "(rows[row]) + first", "(rows[row])"),
    "sum_strip, an index": (STRIPS, "sum += steps[n]", "sum += steps[0]"),
}
BARRIERS = {
    "spread.cu": [
        *("the sources are known", "all have their slots"),
        *("the weights are in", "and have been used"),
    ],
    "direct_modes.cu": ["the atoms are in"],
    "self_power.cu": [
        *("the first pass is in", "so is this one"),
        *("the points have been read", "each series' power is in"),
    ],
}
FAULTS |= {
    f"{file}, no barrier where {comment}": (file, f"__syncthreads();  // {comment}", "")
    for file, comments in BARRIERS.items()
    for comment in comments
}


@pytest.mark.parametrize("fault", [*FAULTS, "none"])
def test_a_broken_kernel_fails_its_check(double, fault):
    file, *change = FAULTS.get(fault, ("direct_modes.cu", "__syncthreads();", "__syncthreads();"))
    assert passes_when_changed(file, "modes", *change) == (fault == "none")
