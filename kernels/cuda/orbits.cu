// One block takes one segment of one grid, so its threads read the same maps. One launch serves
// any mixture of grids. See gpuice/ops/fold/contract.py.
#include "common/orbit.h"

namespace gpuice {

__global__ void __launch_bounds__(kSegment, 1)
    find_orbits(const i64* shapes, const i64* maps, i64 map_stride, const i64* segments,
                i32 leaders, i32* values) {
  const i64 grid = segments[2 * i64(blockIdx.x)], first = segments[2 * i64(blockIdx.x) + 1];
  const i64* const shape = shapes + 4 * grid;
  const Orbits orbits({{shape[0], shape[1], shape[2]}, shape[3]}, maps + grid * map_stride);
  orbits.fill(first + threadIdx.x, 1, leaders, values + i64(blockIdx.x) * kSegment + threadIdx.x);
}

}  // namespace gpuice
