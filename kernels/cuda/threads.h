// What every CUDA kernel shares.
#pragma once

#include "common/work.h"

// All shared memory is dynamic, so that the host knows how much a kernel takes.
extern __shared__ __align__(32) unsigned char shared_memory[];

namespace gpuice {

GPUICE_FN i64 thread_number() { return i64(blockIdx.x) * blockDim.x + threadIdx.x; }

// Most threads find a value there that is high enough, and so spare the atomic.
GPUICE_FN void raise_to(u64* word, u64 value) {
  if (value > peek(word)) atomicMax(word, value);
}

}  // namespace gpuice
