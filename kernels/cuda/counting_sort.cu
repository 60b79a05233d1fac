// Sorts items by whole keys that have been counted. See gpuice/ops/counting_sort.py.
#include "cuda/threads.h"

namespace gpuice {

// A block takes one chunk of the counts, and a thread a few of them in a row.
constexpr int kScanThreads = 256;
constexpr int kFew = 16, kChunk = kScanThreads * kFew;

// The sum of `own` over the threads before this one. `total` gets that over all.
GPUICE_FN i32 sum_before(i32 own, i32& total) {
  i32* const each = reinterpret_cast<i32*>(shared_memory);
  i32* const sixteens = each + kScanThreads;
  __syncthreads();  // an earlier sum has been read
  each[threadIdx.x] = own;
  __syncthreads();  // all are in
  i32 before = 0;
  for (u32 other = threadIdx.x & ~15u; other < threadIdx.x; ++other) before += each[other];
  if (threadIdx.x % 16 == 15) sixteens[threadIdx.x / 16] = before + own;
  __syncthreads();  // so are the sums of sixteen
  total = 0;
  for (u32 group = 0; group < kScanThreads / 16; ++group) {
    total += sixteens[group];
    if (group < threadIdx.x / 16) before += sixteens[group];
  }
  return before;
}

GPUICE_FN i32 sum_of_few(const i32* counts) {
  i32 sum = 0;
  GPUICE_UNROLL
  for (int n = 0; n < kFew; ++n) sum += counts[thread_number() * kFew + n];
  return sum;
}

__global__ void __launch_bounds__(kScanThreads, 1) sum_chunks(const i32* counts, i32* chunk_sums) {
  i32 total;
  sum_before(sum_of_few(counts), total);
  if (threadIdx.x == 0) chunk_sums[blockIdx.x] = total;
}

__global__ void __launch_bounds__(kScanThreads, 1)
    find_starts(const i32* counts, const i32* chunk_sums, i32* starts) {
  i32 own = 0, in_earlier_chunks, in_this_chunk;
  for (u32 chunk = threadIdx.x; chunk < blockIdx.x; chunk += kScanThreads) own += chunk_sums[chunk];
  sum_before(own, in_earlier_chunks);
  i32 start = in_earlier_chunks + sum_before(sum_of_few(counts), in_this_chunk);
  GPUICE_UNROLL
  for (int n = 0; n < kFew; ++n) {
    starts[thread_number() * kFew + n] = start;
    start += counts[thread_number() * kFew + n];
  }
}

// It counts down, so the counts end as zeros, ready for the next sort.
__global__ void place_items(i32 items, const i64* keys, const i32* starts, i32* counts,
                            i32* order) {
  if (thread_number() >= items) return;
  const i64 key = keys[thread_number()];
  order[starts[key] + fetch_add(counts + key, -1) - 1] = i32(thread_number());
}

}  // namespace gpuice
