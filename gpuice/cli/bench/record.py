"""The file of a benchmark: the machine, and for each backend the figures, in seconds."""

import json
import platform
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path
from typing import Any, TypeAlias

import gpuice
from gpuice.backend import Backend
from gpuice.errors import FileError, reading
from gpuice.io.atomic import replacing
from gpuice.io.gate import check_writable

Record: TypeAlias = dict[str, Any]
KIND = "gpuice benchmark 1"
SECTIONS = "jobs", "stages", "peers"
FEEDING, FIRST_RUN = "decoding and copying", "the first run"
SCRIPT, VESIN = "a plain script", "vesin"
_MOST_BYTES = 1 << 24


def new_record(backends: list[Backend], atoms: int, frames: int) -> Record:
    """The first backend is the host's, with which the others are compared."""
    versions = {"gpuice": gpuice.__version__, "Python": platform.python_version()}
    for name in ("numpy", "jax", "vesin"):
        with suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    for backend in backends:
        versions |= _cuda_versions(backend.cupy) if hasattr(backend, "cupy") else {}
    return {
        "kind": KIND,
        "date": datetime.now(UTC).date().isoformat(),
        "system": platform.platform(),
        "processor": _processor(),
        "versions": versions,
        "atoms": atoms,
        "frames": frames,
        "host": backends[0].name,
        "backends": {
            one.name: {"device": one.describe(), "on_gpu": one.on_gpu, "threads": one.host_threads}
            | {section: {} for section in SECTIONS}
            for one in backends
        },
    }


def _cuda_versions(cupy: Any) -> dict[str, str]:
    driver = cupy.cuda.runtime.driverGetVersion()
    return {
        "CuPy": cupy.__version__,
        "the driver's CUDA": f"{driver // 1000}.{driver % 1000 // 10}",
        "NVRTC": ".".join(map(str, cupy.cuda.nvrtc.getVersion())),
    }


def _processor() -> str:
    with suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text().splitlines():
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()


def trouble(entry: dict[str, Any]) -> str | None:
    """Why a measurement lacks some figures or all."""
    if "error" in entry:
        return f"FAILED: {entry['error']}"
    return f"not timed: {entry['skipped']}" if "skipped" in entry else None


def entries(record: Record) -> Iterator[tuple[str, str, dict[str, Any]]]:
    """Each measurement, after its backend's name and its own."""
    for name, backend in record["backends"].items():
        for section in SECTIONS:
            yield from ((name, label, entry) for label, entry in backend[section].items())


def check_path(path: Path) -> None:
    """Refuses what cannot be written, and any file but an earlier benchmark."""
    check_writable(path, [".json"])
    if path.expanduser().exists():
        try:
            load(path)
        except FileError:
            raise FileError(path, "this is no benchmark, so it is kept; name another") from None


def save(record: Record, path: Path) -> None:
    with replacing(path) as file:
        file.write(json.dumps(record, indent=1).encode() + b"\n")


def load(path: Path) -> Record:
    with reading(path), path.expanduser().open("rb") as file:
        text = file.read(_MOST_BYTES)
    with suppress(ValueError, RecursionError):
        if isinstance(record := json.loads(text), dict) and record.get("kind") == KIND:
            return record
    raise FileError(path, "this is no file of `gpuice selftest --bench`")
