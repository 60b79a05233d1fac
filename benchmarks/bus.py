"""What a frame costs on the bus and on the host with `cupy`, counted on the tests' double of CuPy.

No GPU is used or timed. The host's time is its main thread's, less what the double spends in a
GPU's place. It needs the `dev` extra, Linux, and some minutes.
"""

import ctypes
import tempfile
import time
from collections import deque
from pathlib import Path

import numpy as np

import gpuice
from benchmarks.harness import describe_machine, report
from benchmarks.systems import warm_ice, write_xtc
from gpuice.backend import get_backend
from tests.support.gpu import double
from tests.support.gpu.memory import MEMORY
from tests.support.traffic import further_frame

ANALYSES = {
    "ql": {"cutoff": 3.3, "select": "O", "average": True},
    "chill": {},
    "bonds": {"cutoff": {("O", "H"): 1.2}},
    "msd": {},
}


def main() -> None:
    # Freeing a device's array takes CuPy no time, but the double's would go back to the system.
    for setting, value in {-4: 0, -1: 2**31 - 1}.items():  # glibc's M_MMAP_MAX, M_TRIM_THRESHOLD
        ctypes.CDLL(None).mallopt(setting, value)
    describe_machine("numpy", "cupy-cuda13x")
    for molecules in (33_334, 333_334):
        ice, random = warm_ice(molecules), np.random.default_rng(0)
        frames = (ice.positions + random.normal(0, 0.02, (len(ice), 3)) for _ in range(8))
        with tempfile.TemporaryDirectory() as folder, double.installed():
            path = write_xtc(Path(folder, "ice.xtc"), frames, ice.cell)
            trajectory = gpuice.open(path, species=["O", "H", "H"])
            start = time.thread_time()
            deque(trajectory[1:].read(threads=1), 0)
            report(
                f"decoding {len(ice):,} atoms", f"{1e3 * (time.thread_time() - start) / 7:.2g} ms"
            )
            sets = {name: {name: options} for name, options in ANALYSES.items()}
            for name, analyses in (sets | {"all four": ANALYSES}).items():
                cost = further_frame(
                    lambda count, whole=trajectory: whole[:count],
                    analyses,
                    get_backend("cupy"),
                    MEMORY,
                    frames=(2, 8),
                )
                report(
                    f"{name}, {len(ice):,} atoms",
                    f"{cost.uploaded / len(ice):.2f} bytes an atom up, {cost.downloaded:,.0f} in "
                    f"all down, {cost.waits:.0f} waits, {cost.calls:.0f} calls, "
                    f"{1e3 * cost.host_seconds:.2g} ms",
                )


if __name__ == "__main__":
    main()
