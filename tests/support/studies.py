"""Made-up systems with two phases, a broken network, or hops. None is a simulation."""

import numpy as np

import gpuice
from tests.support.manual import cristobalite, cut_bridges


def half_melted_ice(frames, repeat=(2, 2, 4), shake=0.5):
    """Cubic ice whose upper half is shaken out of order, a little less far down in each frame."""
    ice, random = gpuice.ice.generate("1c", repeat=repeat, seed=1).frame, np.random.default_rng(0)
    heights = ice.positions[::3, 2] / ice.cell[2, 2] % 1
    sizes = np.where(heights > 0.5 + 0.03 * np.arange(frames)[:, None], shake, 0.04)
    moves = random.normal(0, 1, (*sizes.shape, 3)) * sizes[..., None]
    positions = (
        ice.positions + moves.repeat(3, axis=1) + random.normal(0, 0.01, (frames, len(ice), 3))
    )
    return gpuice.Trajectory(positions, ice.cell, ice.species, dt=0.5, molecules=3)


def sodium_silicate():
    return gpuice.open(cut_bridges(cristobalite(), 20))
