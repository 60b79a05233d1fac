#!/bin/sh
# Installs gpuice from this checkout into a new environment: install.sh FOLDER [CUDA_VERSION]
# The CUDA runtime images lack the headers that CuPy compiles against, so pip brings those.
set -eu
folder=$1
cuda=${2:-}
source=$(cd "$(dirname "$0")/.." && pwd)

python3 -m venv "$folder"
if [ -n "$cuda" ]; then
    "$folder/bin/pip" install --no-cache-dir "$source" "cupy-cuda${cuda%%.*}x>=14.1" \
        "cuda-toolkit[nvrtc,cudart]==${cuda%.*}.*"
else
    "$folder/bin/pip" install --no-cache-dir "$source"
fi
# Without a compiler the install succeeds too, and an image must not ship that way.
"$folder/bin/python" -I -c "import _gpuice_kernels"
