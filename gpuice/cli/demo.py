"""`gpuice demo`: the main job, on ice that is built here."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import gpuice
from gpuice.cli import options
from gpuice.cli.job import Outputs, timed
from gpuice.errors import FileError

if TYPE_CHECKING:
    from gpuice.io import Trajectory

_LATTICE_CONSTANT, _BOND = 6.36, 0.98  # Å


def warm_cubic_ice(repeat: int, frames: int) -> "Trajectory":
    """Proton-ordered heavy ice Ic, each molecule and atom displaced at random. Not a simulation."""
    import numpy as np

    fcc = np.array([[0, 0, 0], [0, 2, 2], [2, 0, 2], [2, 2, 0]]) / 4
    sites = (np.indices((repeat,) * 3).reshape(3, -1, 1).T + fcc[:, None]).reshape(-1, 1, 3)
    # Each of diamond's two sublattices donates along its two upward bonds.
    upward = np.array([[[1, 1, 1], [-1, -1, 1]], [[1, -1, 1], [-1, 1, 1]]]) * _BOND / np.sqrt(3)
    shapes = np.concatenate([np.zeros((2, 1, 3)), upward], axis=1)
    molecules = np.concatenate([(sites + k / 4) * _LATTICE_CONSTANT + shapes[k] for k in range(2)])
    random = np.random.default_rng(0)
    warm = molecules + random.normal(0, 0.1, (frames, len(molecules), 1, 3))
    warm += random.normal(0, 1, warm.shape) * [[0.02], [0.07], [0.07]]
    positions = warm.reshape(frames, -1, 3)
    return gpuice.Trajectory(positions, repeat * _LATTICE_CONSTANT, ["O", "D", "D"], molecules=3)


def demo(
    folder: Annotated[
        Path, typer.Option("--output", "-o", help="Where to write.", metavar="FOLDER")
    ] = Path("gpuice-demo"),
    backend: options.Backend = "auto",
) -> None:
    """Compute g(r) and S(q) of built-in cubic ice, and write their tables and plots."""
    import numpy as np

    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise FileError(folder, f"the folder cannot be made: {error.strerror}") from None
    ice, q = warm_cubic_ice(repeat=10, frames=2), np.linspace(0.5, 20, 781)
    print(f"heavy cubic ice: {len(ice)} frames of {len(ice[0]):,} atoms")

    g, seconds = timed(
        "g(r)", lambda bar: gpuice.rdf(ice, exclude="molecule", backend=backend, progress=bar)
    )
    neighbours = np.interp(3.5, g.edges[1:], g.coordination("O", "O"))
    print(f"g(r): {seconds:.2g} s on {g.info['backend']}; an O has {neighbours:.2f} O within 3.5 Å")
    Outputs([folder / "rdf.csv"], folder / "rdf.png", None).write(g)

    s, seconds = timed(
        "S(q)",
        lambda bar: gpuice.structure_factor(ice, q, window="lorch", backend=backend, progress=bar),
    )
    peak = q[s.total("neutron").argmax()]
    print(f"S(q): {seconds:.2g} s; the strongest neutron peak is at q = {peak:.2f} Å⁻¹")
    Outputs([folder / "sq.csv"], folder / "sq.png", "neutron").write(s)
