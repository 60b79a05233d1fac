#!/bin/bash
# g(r) and S(q) on one GPU: sbatch docker/rdf.sbatch md.xtc conf.gro
#SBATCH --job-name=gpuice
#SBATCH --gres=gpu:1
#SBATCH --cpus-per-task=2
#SBATCH --mem=8G
#SBATCH --time=01:00:00
set -euo pipefail

gpuice() { apptainer run --nv "${GPUICE_IMAGE:-gpuice.sif}" "$@"; }

# Naming the backend makes a job without a working GPU stop, not crawl.
gpuice selftest --backend cupy
gpuice rdf "$1" --topology "$2" --backend cupy -o rdf.csv --plot rdf.png
gpuice sq "$1" --topology "$2" --backend cupy --weights neutron -o sq.csv --plot sq.png
