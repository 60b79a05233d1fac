"""Each registered analysis gives NumPy's results on a GPU, and `-m gpu` needs no peer to say so."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import gpuice
from gpuice.engine import registry
from tests.support.backends import CUDA, DEVICE_JAX, only
from tests.support.studies import half_melted_ice, sodium_silicate

#: An analysis that is not named here runs with its defaults.
OPTIONS = {
    "rdf": {"precision": "double"},
    "sq": {"points": 50, "precision": "double"},
    "ql": {"cutoff": 3.3, "average": True, "wl": True},
    "rings": {"cutoff": 3.2, "select": "O", "max_size": 6},
    "diffraction": {"q_max": 2.0},
    "fqt": {"q": [1.0, 2.0], "vectors": 4},
    "clusters": {"cutoff": 2.8, "select": "O"},
    "solid": {"cutoff": 3.3, "select": "O"},
    "vanhove": {"lags": [1], "r_max": 3.0},
    "conductivity": {"charges": {"H": 1}, "temperature": 300},
}
OF_A_GLASS = {"valence", "summary"}
PEERS = "MDAnalysisTests dynasor freud h5py kinisi matscipy netCDF4 pandas pymatgen vesin xarray"


@pytest.mark.filterwarnings("ignore::gpuice.GpuiceWarning")
@pytest.mark.parametrize("name", registry.BUILT_IN)
@only(*CUDA, DEVICE_JAX)
def test_it_gives_numpys_results(backend, name):
    source = sodium_silicate() if name in OF_A_GLASS else half_melted_ice(6, (2, 2, 2))
    found, expected = (
        gpuice.analyze(source, {name: OPTIONS.get(name, {})}, backend=one, blocks=1)[0].to_table()
        for one in (backend, "numpy")
    )
    found, expected = (table.columns | table.arrays for table in (found, expected))
    assert found.keys() == expected.keys()
    assert any(np.asarray(one).dtype.kind != "U" and np.any(one) for one in expected.values())
    for key, wanted in expected.items():
        if (wanted := np.asarray(wanted)).dtype.kind == "f":
            scale = np.abs(wanted[np.isfinite(wanted)]).max(initial=1e-3)
            np.testing.assert_allclose(found[key], wanted, 0, 1e-4 * scale, err_msg=key)
        else:
            np.testing.assert_array_equal(found[key], wanted, err_msg=key)


def test_the_gpu_tests_are_collected_without_the_peers():
    script = (
        f"import sys, pytest; sys.modules.update(dict.fromkeys({PEERS.split()}));"
        "sys.exit(pytest.main('-m gpu --collect-only -q --assert=plain'.split()))"
    )
    root = Path(__file__).parents[3]
    done = subprocess.run([sys.executable, "-c", script], cwd=root, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-3000:]
    for name in registry.BUILT_IN:
        assert f"test_it_gives_numpys_results[device-fused-{name}]" in done.stdout
    assert "test_functional.py::test_on_a_gpu[device-fused" in done.stdout
