// The cell list as the CUDA kernels see it.
#pragma once

#include "common/grid.h"
#include "cuda/threads.h"

namespace gpuice {

// Laid out as _SIZES_DTYPE in gpuice/ops/cell_list/cuda.py.
struct Sizes {
  i32 atoms, groups, stencil_rows;
  i32 dense;  // whether there is a table of where each cell starts
};

GPUICE_FN CellIndex cell_index(const Sizes& sizes, const i64* keys, const i32* cell_starts) {
  return {keys, sizes.dense ? cell_starts : nullptr, sizes.atoms};
}

// The candidates of atoms [first, end) in one stencil row. Row 0 starts with those atoms.
GPUICE_FN Run run_of_group(const Grid& grid, const CellIndex& index, i32 first, i32 end,
                           const i32* stencil, i32 row) {
  const i32* entry = stencil + 4 * i64(row);
  const Home home = find_home(grid, index.keys[first], index.keys[end - 1]);
  Run run = find_run(grid, index, home, {entry[0], entry[1], entry[2], entry[3]});
  if (row == 0) run.begin = first - run.first;
  return run;
}

}  // namespace gpuice
