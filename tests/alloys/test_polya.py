import itertools
import math

import numpy as np
import pytest

from gpuice.alloys import count_colorings
from gpuice.alloys.polya import Color
from gpuice.alloys.tree import Tree


def closed(generators):
    found = {tuple(range(len(generators[0])))}
    while more := {tuple(g[n] for n in p) for p in found for g in generators} - found:
        found |= more
    return np.array(sorted(found))


def orbits(group, sites, colorings):
    """Each row of `group` moves the sites, and then the states."""
    seen, count = set(), 0
    for coloring in colorings:
        count += coloring not in seen
        for row in group if coloring not in seen else ():
            image = np.empty(sites, int)
            image[row[:sites]] = row[sites:][list(coloring)] - sites
            seen.add(tuple(image.tolist()))
    return count


def test_the_dissertations_square():
    cell = np.arange(9).reshape(3, 3)
    moves = [np.roll(cell, 1, 0), np.roll(cell, 1, 1), np.rot90(cell), cell[::-1]]
    rows = [np.argsort(move.ravel()) for move in moves]
    assert count_colorings(rows, [2, 3, 4]) == count_colorings(closed(rows), [4, 2, 3]) == 24
    assert count_colorings([range(9)], [2, 3, 4]) == 1260
    still, quarter = [0, 1, 2, 3, 4, 5], [3, 0, 1, 2, 4, 5]  # up, right, down, left, in, out
    for flip, expected in [([2, 1, 0, 3, 5, 4], 663), ([2, 1, 0, 3, 4, 5], 675)]:
        arrows = [still, still, quarter, flip]
        assert count_colorings(rows, [2, 3, 4], arrows=arrows, displaced=0) == expected


@pytest.mark.parametrize("seed", range(25))
def test_polya_and_the_tree_equal_brute_force(seed):
    random = np.random.default_rng(seed)
    sites, arrows = int(random.integers(1, 6)), int(random.integers(1, 4))
    rows = [random.permutation(sites) for _ in range(random.integers(1, 3))]
    turns = [random.permutation(arrows) for _ in rows]
    counts = random.multinomial(sites, [1 / 3] * 3)
    whole = closed(
        [
            [*r, *(sites + t), sites + arrows, sites + arrows + 1]
            for r, t in zip(rows, turns, strict=True)
        ]
    )
    owner = np.array([0] * arrows + [1, 2])
    everything = [
        states
        for states in itertools.product(range(arrows + 2), repeat=sites)
        if (np.bincount(owner[list(states)], minlength=3) == counts).all()
    ]
    expected = orbits(whole, sites, everything)
    assert count_colorings(rows, counts, arrows=turns, displaced=[0]) == expected
    own = [whole[:, sites : sites + arrows] - sites, *[np.zeros((len(whole), 1), int)] * 2]
    colors = [
        Color(np.ones(sites, bool), t, n, n) for t, n in zip(own, counts.tolist(), strict=True)
    ]
    listed = np.concatenate(list(Tree(whole[:, :sites], colors, np.zeros(len(whole), bool))))
    listed = list(map(tuple, listed.tolist()))
    assert set(listed) <= set(everything)
    assert len(listed) == orbits(whole, sites, listed) == expected


@pytest.mark.parametrize("counts", [[2] * 15 + [4] * 5, [3] * 10 + [2] * 10, [25, 25]])
def test_necklaces_of_fifty_beads(counts):
    def multinomial(parts):
        return math.factorial(sum(parts)) // math.prod(map(math.factorial, parts))

    orders = [50 // math.gcd(50, step) for step in range(50)]
    kept = (multinomial([n // k for n in counts]) for k in orders if math.gcd(*counts) % k == 0)
    found = count_colorings([np.roll(np.arange(50), 1)], counts)
    assert (type(found), found) == (int, sum(kept) // 50)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"permutations": [[1, 2, 3]]}, "from 0 to 2 once"),
        ({"permutations": [[0, 1, 2], [1, 0]]}, "rows of one length"),
        ({"permutations": []}, "one or more rows"),
        ({"counts": [1, 1]}, "add up to 2, but there are 3"),
        ({"counts": [4, -1]}, "whole numbers from 0"),
        ({"counts": [1.5, 1.5]}, "whole numbers from 0"),
        ({"displaced": 0}, "goes with"),
        ({"arrows": [[0, 1]] * 2, "displaced": 0}, "2 rows of arrows"),
        (
            {"permutations": [np.roll(range(900), 1), [1, 0, *range(2, 900)]], "counts": [900]},
            "more than",
        ),
    ],
)
def test_bad_input(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        count_colorings(**{"permutations": [[1, 2, 0]], "counts": [1, 2]} | arguments)
