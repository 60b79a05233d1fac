// The bonds that a search has found, as `BondRows` in gpuice/ops/neighbors/job.py describes them.
#pragma once

#include "common/arrow.h"
#include "common/work.h"

namespace gpuice {

// Laid out as _ROWS there. Each atom has a row of `width` slots, whose first `counts` are bonds.
struct Rows {
  const i32* counts;
  const i32* partners;
  const double* vectors;  // may be null
  i64 width;

  // An atom's places in `partners` and `vectors`.
  GPUICE_METHOD Items bonds_of(i64 atom) const {
    return {atom * width, atom * width + counts[atom], 1};
  }
  GPUICE_METHOD void prefetch_bonds(i64 atom) const {
    prefetch(counts + atom), prefetch(partners + atom * width);
    for (int n = 0; n < 3 && vectors; ++n) prefetch(vectors + 3 * atom * width + 8 * n);
  }
  GPUICE_METHOD Arrow vector(i64 bond) const { return Arrow::of(vectors, bond); }
};

}  // namespace gpuice
