// What the driver of a neighbour search hands to a SIMD path. Plain data, as in sweep.h.
#pragma once

#include "common/harmonics.h"
#include "cpu/sweep.h"

namespace gpuice {

// Per-atom arrays are in the input's order. gpuice/ops/neighbors/job.py describes them.
struct BondJob {
  Grid grid;
  NeighborRule rule;
  const StencilRow* stencil;  // all of space, not half
  i32 stencil_rows;
  SortedAtoms atoms;
  const i32* order;
  const bool* wanted;
  const double* cutoffs2;
  const double* table;
  const i64* starts;
  i32* counts;
  double* sums;
  i32* partners;
  double* vectors;
  Queue* queue;
};

// Takes groups from the queue until it is empty. False if memory ran out.
using FindBonds = bool(const BondJob& job);
FindBonds bonds_portable, bonds_avx2, bonds_avx512;

}  // namespace gpuice
