"""`gpuice selftest`."""

import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated, Any

import typer

import gpuice
from gpuice.errors import BackendError

if TYPE_CHECKING:
    from gpuice.backend import Backend
    from gpuice.system import Trajectory

_LATTICE_CONSTANT, _BOND = 6.36, 0.98  # Å
_FCC = [[0, 2, 2], [2, 0, 2], [2, 2, 0]], [[0, 0, 0]], [13]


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


def _jobs() -> dict[str, tuple[Callable[["Backend"], Any], float]]:
    """Each job's curves, and how far they may be from NumPy's, as a share of max(1, |value|)."""
    import numpy as np

    ice, q = warm_cubic_ice(repeat=4, frames=1), np.linspace(0, 25, 50)
    cluster = gpuice.open(ice, pbc=False)
    tilted = gpuice.open(ice, cell=[[25.44, 0, 0], [6.36, 25.44, 0], [0, 6.36, 25.44]])
    moving = warm_cubic_ice(repeat=2, frames=50)
    small = gpuice.open(warm_cubic_ice(repeat=2, frames=1), pbc=False)
    return {
        "g(r), single": (lambda b: gpuice.rdf(ice, 10, 25, backend=b).partial("O", "D"), 1e-3),
        "g(r), double, tilted": (
            lambda b: (
                gpuice.rdf(tilted, exclude="molecule", precision="double", backend=b).histogram
            ),
            0.0,
        ),
        "S(q), periodic": (lambda b: gpuice.structure_factor(ice, q, backend=b).total(), 1e-3),
        "S(q), cluster": (lambda b: gpuice.structure_factor(cluster, q, backend=b).total(), 1e-4),
        "q4 and q6": (lambda b: gpuice.steinhardt(ice, cutoff=3.3, backend=b).value_sums, 1e-5),
        "MSD": (lambda b: gpuice.msd(moving, backend=b).total(), 1e-9),
        "k-grid": (lambda b: gpuice.kgrid.fold(_FCC, (40, 40, 40), backend=b).points, 0.0),
        "S(q), exact": (
            lambda b: gpuice.structure_factor(small, q, exact=True, backend=b).total(),
            1e-10,
        ),
    }


def selftest(
    backend: Annotated[
        list[str] | None, typer.Option(help="Only this one, which must then run.", metavar="NAME")
    ] = None,
) -> None:
    """Compare every available backend with NumPy, and time it. Exits with 1 if one differs."""
    import numpy as np

    from gpuice.backend import get_backend, survey

    names, jobs, failures = backend or [], _jobs(), 0
    for name, (available, line) in ({} if backend else survey()).items():
        if available:
            names.append(name)
        else:
            print(f"{name}: not tested: {line}")
    backends = [get_backend(name) for name in names]
    expected = {label: job(get_backend("numpy")) for label, (job, _) in jobs.items()}
    for chosen in backends:
        print(f"{chosen.name}: {chosen.describe()}")
        for label, (job, tolerance) in jobs.items():
            try:
                job(chosen)  # compiles
                start = time.perf_counter()
                found = job(chosen)
            except BackendError as error:
                failures += 1
                print(f"  {label:<22} FAILED: {error}")
                continue
            milliseconds = 1e3 * (time.perf_counter() - start)
            off, wanted = np.inf, expected[label]
            if found.shape == wanted.shape:
                off = np.max(np.abs(found - wanted) / np.maximum(1, np.abs(wanted)))
            failures += not off <= tolerance
            verdict = f"{'ok' if off <= tolerance else 'FAILED'}, off by {off:.1g}"
            verdict = "reference" if chosen.name == "numpy" else verdict
            print(f"  {label:<22}{milliseconds:9.1f} ms  {verdict}")
    print(f"{failures} failed" if failures else "all agree")
    raise typer.Exit(1 if failures else 0)
