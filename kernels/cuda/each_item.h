// The CUDA driver of the works of common/work.h. See gpuice/ops/fused.py.
#pragma once

#include "cuda/threads.h"

namespace gpuice {

constexpr int kWorkThreads = 256;

// Laid out as _SHAPE in gpuice/ops/fused.py.
struct WorkShape {
  i64 items;
  i32 counts, sums;  // the sizes of the tables
  // How many of each a block holds in shared memory: a power of two, so that few threads of a warp
  // add to one word; or 0 for a table that is so large that they seldom would anyway.
  i32 count_copies, sum_copies;
};

struct BlockTables {
  const WorkShape shape;
  u64* const counts;
  double* const sums;
  u64* const highest;

  GPUICE_METHOD double* own_sums() const { return reinterpret_cast<double*>(shared_memory); }
  GPUICE_METHOD u32* own_counts() const {
    return reinterpret_cast<u32*>(own_sums() + shape.sums * shape.sum_copies);
  }
  GPUICE_FN i32 own_slot(i64 slot, i32 copies) {
    return i32(slot) * copies + i32(threadIdx.x & (copies - 1));
  }

  GPUICE_METHOD void count(i64 slot, i64 number = 1) const {
    if (shape.count_copies) {
      atomicAdd(own_counts() + own_slot(slot, shape.count_copies), u32(number));
    } else {
      atomicAdd(counts + slot, u64(number));
    }
  }
  GPUICE_METHOD void add(i64 slot, double value) const {
    if (shape.sum_copies) {
      atomicAdd(own_sums() + own_slot(slot, shape.sum_copies), value);
    } else {
      atomicAdd(sums + slot, value);
    }
  }
  GPUICE_METHOD void raise(i64 slot, u64 value) const { raise_to(highest + slot, value); }
};

template <class Own>
GPUICE_FN void clear_copies(Own* own, i32 size, i32 copies) {
  for (i32 word = threadIdx.x; word < size * copies; word += kWorkThreads) own[word] = 0;
}

template <class Own, class Total>
GPUICE_FN void add_copies(const Own* own, i32 size, i32 copies, Total* table) {
  for (i32 slot = threadIdx.x; slot < size && copies; slot += kWorkThreads) {
    Total total = 0;
    // Each thread starts with another copy, and so in another bank.
    for (i32 copy = 0; copy < copies; ++copy)
      total += own[slot * copies + ((copy + slot) & (copies - 1))];
    if (total != 0) atomicAdd(table + slot, total);
  }
}

template <auto Work, class... Arguments>
__global__ void __launch_bounds__(kWorkThreads, 1)
    each_item(WorkShape shape, i64* counts, double* sums, u64* highest, Arguments... arguments) {
  BlockTables tables = {shape, reinterpret_cast<u64*>(counts), sums, highest};
  const bool has_copies = shape.count_copies || shape.sum_copies;
  clear_copies(tables.own_sums(), shape.sums, shape.sum_copies);
  clear_copies(tables.own_counts(), shape.counts, shape.count_copies);
  if (has_copies) __syncthreads();  // they are clear
  Work(Items{thread_number(), shape.items, i64(gridDim.x) * kWorkThreads}, tables, arguments...);
  if (has_copies) __syncthreads();  // every thread has added its own
  add_copies(tables.own_sums(), shape.sums, shape.sum_copies, sums);
  add_copies(tables.own_counts(), shape.counts, shape.count_copies, tables.counts);
}

}  // namespace gpuice
