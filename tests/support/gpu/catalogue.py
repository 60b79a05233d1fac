"""Every kernel that the product can request. The double refuses any other."""

from gpuice.ops.cell_list import cuda as cell_list_cuda
from gpuice.ops.chains import cuda as chains_cuda
from gpuice.ops.fold import cuda as fold_cuda
from gpuice.ops.neighbors import cuda as neighbors_cuda
from gpuice.ops.pairs import cuda as pairs_cuda

KERNELS = [
    *cell_list_cuda.KERNELS,
    *pairs_cuda.KERNELS,
    *neighbors_cuda.KERNELS,
    *chains_cuda.KERNELS,
    *fold_cuda.KERNELS,
]
FILES = {file: [kernel.name for kernel in KERNELS if kernel.file == file] for file, _ in KERNELS}
