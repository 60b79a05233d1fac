// The cell list as the CUDA kernels see it.
#pragma once

#include "common/grid.h"
#include "cuda/threads.h"

namespace gpuice {

// Laid out as _SIZES in gpuice/ops/cell_list/cuda.py. Atoms are sorted by species if `apart` is
// above 1, then by frame, and then by cell.
struct Sizes {
  i32 atoms, atoms_a_frame, frames, stencil_rows;
  i32 apart;  // the number of species, or 1 if they are mixed
};

// An atom from the corner of its own cell, and that cell's number along its column. These are small
// numbers, so single precision is as good in a large box as in a small one.
struct __align__(16) LocalAtom {
  float x, y, z, along;
};

GPUICE_FN i64 cells_of(const Grid& grid) {
  return i64(grid.shape[0]) * grid.shape[1] * grid.shape[2];
}

// Which atoms a group meets in a sweep over pairs.
struct Candidates {
  const Grid& grid;
  const Sizes& sizes;
  CellIndex index;
  const i32* stencil;  // null if each atom of a cluster meets all others

  GPUICE_METHOD i32 rows() const { return stencil ? sizes.stencil_rows : 1; }
  GPUICE_METHOD i32 first_of(i32 species) const {
    return first_atom(index, i64(species) * sizes.frames * cells_of(grid));
  }

  // Of the sorted atoms [first, end) of species `own`: those of species `other` in one row of the
  // stencil. Within one species, row 0 starts with the group itself. Between two, the lower takes
  // all of that row.
  GPUICE_METHOD Run run(i32 first, i32 end, i32 own, i32 other, i32 row) const {
    if (row == 0 && other < own) return {};
    if (!stencil)
      return {0, sizes.atoms, other == own ? first : first_of(other), first_of(other + 1), 0, 0};
    const i32* entry = stencil + 4 * i64(row);
    Home home = find_home(grid, index.keys[first], index.keys[end - 1]);
    home.first_slab += (other - own) * sizes.frames * grid.shape[0];
    Run found = find_run(grid, index, home, {entry[0], entry[1], entry[2], entry[3]});
    if (row == 0 && other == own) found.begin = first - found.first;
    return found;
  }
};

}  // namespace gpuice
