// What the threaded driver hands to a SIMD path. Plain data only: library templates compiled
// for AVX-512 could otherwise be linked into code that runs on any CPU.
#pragma once

#include "common/pair.h"

namespace gpuice {

constexpr int kPadding = 16;  // readable entries past the end of each sorted array

enum class Tally : i32 { kCounts, kCountsAndOffsets, kDebye };

struct SortedAtoms {
  const double* position[3];
  const i32* species;
  const i32* molecules;  // null when no pair is excluded
  CellIndex index;
  const i32* group_starts;  // one per group and one more
  i32 groups;
};

// The queue of groups that the threads share; read and written atomically.
struct Queue {
  alignas(64) i64 next;
  alignas(64) bool stop;
};

// Tables are indexed [home species][partner species][bin], with bins + 1 slots a row.
struct SweepJob {
  Grid grid;
  PairRange range;
  const StencilRow* stencil;
  i32 stencil_rows;
  SortedAtoms atoms;
  Tally tally;
  bool double_precision;
  i32 part, parts;  // only the groups that leave `part` when divided by `parts` are swept
  const double* q;  // kDebye
  i64* counts;      // shared between threads
  i64* offsets;     // shared between threads
  Queue* queue;
  // A thread keeps its table from frame to frame, with the number of pairs that it holds.
  u32* unflushed;
  bool flush;  // whether the table is emptied into the shared ones at the end
};

// Takes groups from the queue until it is empty. `table` is this thread's own: u32 for a
// histogram, which ends up in the shared tables, or double for the Debye sum, which stays there.
using Sweep = void(const SweepJob& job, void* table);
Sweep sweep_portable, sweep_avx2, sweep_avx512;

}  // namespace gpuice
