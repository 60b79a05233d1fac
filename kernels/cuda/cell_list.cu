// Builds the cell list, with CuPy's sort and scan in between: see gpuice/ops/cell_list/cuda.py.
#include "cuda/cell_index.h"

namespace gpuice {

// `wrapped` has one row for each axis, so that neighbouring threads touch neighbouring words.
__global__ void locate(Grid grid, i32 atoms, i32 atoms_a_frame, const double* positions,
                       double* wrapped, i64* keys) {
  const i64 atom = thread_number();
  if (atom >= atoms) return;
  double position[3] = {positions[3 * atom], positions[3 * atom + 1], positions[3 * atom + 2]};
  const i64 cells = i64(grid.shape[0]) * grid.shape[1] * grid.shape[2];
  keys[atom] = i32(atom) / atoms_a_frame * cells + wrap_and_locate(grid, position);
  for (int k = 0; k < 3; ++k) wrapped[k * i64(atoms) + atom] = position[k];
}

// Marks the sorted atoms that start a group, and the place after the last.
__global__ void mark_groups(Grid grid, Sizes sizes, const i64* keys, const i32* cell_starts,
                            bool* marks) {
  const i64 atom = thread_number();
  if (atom > sizes.atoms) return;
  if (atom == sizes.atoms) {
    marks[atom] = true;
    return;
  }
  const i64 stretch = keys[atom] - keys[atom] % grid.shape[2] % grid.group_span;
  marks[atom] =
      (atom - first_atom(cell_index(sizes, keys, cell_starts), stretch)) % grid.group_size == 0;
}

// How many candidate partners each group has.
__global__ void count_candidates(Grid grid, Sizes sizes, const i64* keys, const i32* cell_starts,
                                 const i64* group_starts, const i32* stencil, i64* candidates) {
  const i64 group = thread_number();
  if (group >= sizes.groups) return;
  const CellIndex index = cell_index(sizes, keys, cell_starts);
  const i32 first = i32(group_starts[group]), end = i32(group_starts[group + 1]);
  i64 total = 0;
  for (i32 row = 0; row < sizes.stencil_rows; ++row) {
    const Run run = run_of_group(grid, index, first, end, stencil, row);
    total += run.end - run.begin;
  }
  candidates[group] = total;
}

}  // namespace gpuice
