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

// One thread for each segment.
__global__ void count_leaders(const i32* values, i64 segments, i32* counts) {
  const i64 segment = i64(blockIdx.x) * blockDim.x + threadIdx.x;
  if (segment < segments) counts[segment] = leaders_among(values + segment * kSegment, kSegment);
}

// Writes three coordinates and the weight of each leader, in order. `starts` has each segment's
// first row. A leader counts those before it by itself: a warp reads one word at a time for that,
// and most threads have left by then.
__global__ void __launch_bounds__(kSegment, 1)
    gather_points(const i32* values, const i64* shapes, const i64* placements, const i64* segments,
                  const i64* starts, double* rows) {
  const i32* const own = values + i64(blockIdx.x) * kSegment;
  const i32 weight = own[threadIdx.x];
  if (!weight) return;
  const i64 grid = segments[2 * i64(blockIdx.x)];
  const u32 point = u32(segments[2 * i64(blockIdx.x) + 1]) + threadIdx.x;
  const u32 middle = u32(shapes[4 * grid + 1]), last = u32(shapes[4 * grid + 2]);
  double* const row = rows + 4 * (starts[blockIdx.x] + leaders_among(own, threadIdx.x));
  const Placement& placement = reinterpret_cast<const Placement*>(placements)[grid];
  placement.place({{point / last / middle, point / last % middle, point % last}}, row);
  row[3] = weight;
}

}  // namespace gpuice
