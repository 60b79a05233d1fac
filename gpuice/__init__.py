"""Fast structure analysis of ice, glasses and crystals.

Lengths are in Å, times in ps, and q in Å⁻¹ with its 2π. A cell is 3x3, one vector a row.
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from gpuice.analysis.diffusion import Diffusion
    from gpuice.analysis.displacement import msd
    from gpuice.analysis.loading import load
    from gpuice.analysis.msd_result import MeanSquareDisplacement
    from gpuice.analysis.radial import rdf
    from gpuice.analysis.rdf_result import RadialDistribution
    from gpuice.analysis.scattering import structure_factor
    from gpuice.analysis.sq_result import StructureFactor, TransformedRdf
    from gpuice.analysis.weights import Neutron
    from gpuice.errors import BackendError, FileError, GpuiceWarning, InputError
    from gpuice.io import Frame, Trajectory
    from gpuice.io import open_trajectory as open

# Each name is imported on first use, so that `import gpuice` loads no heavy library.
_HOMES = {
    "BackendError": "errors",
    "Diffusion": "analysis.diffusion",
    "FileError": "errors",
    "Frame": "io",
    "GpuiceWarning": "errors",
    "InputError": "errors",
    "MeanSquareDisplacement": "analysis.msd_result",
    "Neutron": "analysis.weights",
    "RadialDistribution": "analysis.rdf_result",
    "StructureFactor": "analysis.sq_result",
    "Trajectory": "io",
    "TransformedRdf": "analysis.sq_result",
    "load": "analysis.loading",
    "msd": "analysis.displacement",
    "open": "io",
    "rdf": "analysis.radial",
    "structure_factor": "analysis.scattering",
}

__all__ = [
    "BackendError",
    "Diffusion",
    "FileError",
    "Frame",
    "GpuiceWarning",
    "InputError",
    "MeanSquareDisplacement",
    "Neutron",
    "RadialDistribution",
    "StructureFactor",
    "Trajectory",
    "TransformedRdf",
    "load",
    "msd",
    "open",
    "rdf",
    "structure_factor",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'gpuice' has no attribute {name!r}")
    module = importlib.import_module(f"gpuice.{_HOMES[name]}")
    return getattr(module, "open_trajectory" if name == "open" else name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
