"""Three analyses over one read, on dask, resumable: python examples/cluster.py md.xtc conf.gro"""

import sys

from dask.distributed import Client

import gpuice

if __name__ == "__main__":  # the workers import this file
    analyses = {"rdf": {"r_max": 8}, "chill": {}, "msd": {"select": "O"}}
    with Client(n_workers=2, threads_per_worker=1, dashboard_address=None) as client:
        trajectory = gpuice.open(*sys.argv[1:3])
        results = gpuice.analyze(
            trajectory, analyses, client, checkpoint="run.ckpt", output="results"
        )
    for label, estimate in results.averages("rdf").items():
        print(f"{label}: {estimate}")
