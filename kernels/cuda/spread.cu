// Spreads atoms over a periodic grid. See gpuice/ops/modes/cuda_blocks.py.
//
// A block owns one tile of one species. Each thread keeps a line of that tile, along the first
// axis, in registers, and all go through the atoms that reach the tile together. So each point is
// written once, and the grid needs no clearing.
#include "common/grid_tiles.h"
#include "common/window.h"
#include "cuda/threads.h"

namespace gpuice {

constexpr int kSpreadThreads = 256;
constexpr int kWeighed = 64;  // atoms whose weights are held at once
static_assert(kSpreadThreads == kTile * kTile);

// Laid out as _SPREAD_JOB there.
struct SpreadJob {
  TiledGrid grid;
  i32 centre[3];  // an atom's strength is exp(2πi centre · fractions)
  i32 shares;     // blocks for each tile. Several add to a grid that has been cleared.
};

// A block's shared memory. `_shared_bytes` there has its size.
template <class Real>
struct alignas(16) SpreadStage {
  Real weights[kWeighed][3][kTile];  // zero where an atom does not reach
  // Of the atoms that reach the tile, among the last 256 that were looked at.
  ComplexOf<Real> strengths[kSpreadThreads];
  Real within[3][kSpreadThreads];
  i32 lead[3][kSpreadThreads];  // from an atom's first point on to the tile's, round the grid
  Real polynomials[kWindowTerms<Real> * kWindow<Real>];
  // The atoms of up to 27 tiles may reach this one.
  i32 source_first[32], source_count[32];
  i32 found;  // so far, in all rounds
};

struct Tile {
  i32 kind, place[3];

  GPUICE_METHOD Tile(const TiledGrid& grid, i32 number) {
    GPUICE_UNROLL
    for (int axis = 2; axis >= 0; --axis) {
      place[axis] = number % grid.tiles(axis);
      number /= grid.tiles(axis);
    }
    kind = number;
  }
  GPUICE_METHOD i32 origin(int axis) const { return place[axis] * kTile; }
};

// Thread n finds the nth tile whose atoms may reach `tile`: itself and the one before along each
// axis, and a further one where that is a last tile so narrow that the window spans it.
template <class Real>
GPUICE_FN void find_source(const TiledGrid& grid, const Tile& tile, const i32* starts,
                           SpreadStage<Real>& stage) {
  i32 rest = threadIdx.x, place[3];
  GPUICE_UNROLL
  for (int axis = 0; axis < 3; ++axis) {
    const i32 tiles = grid.tiles(axis), last_width = grid.size[axis] - (tiles - 1) * kTile;
    const bool spans_last = tile.place[axis] == 0 && last_width < kWindow<Real> - 1;
    const i32 sources = smaller(tiles, spans_last ? 3 : 2);
    place[axis] = (tile.place[axis] + tiles - rest % sources) % tiles;
    rest /= sources;
  }
  const i32 key = grid.first_key(tile.kind, place[0], place[1], place[2]);
  stage.source_first[threadIdx.x] = starts[key];
  stage.source_count[threadIdx.x] = rest ? 0 : starts[key + grid.keys_a_tile] - starts[key];
}

// Gives an atom a slot in the stage, if it reaches the tile.
template <class Real>
GPUICE_FN void consider(const SpreadJob& job, const Tile& tile, const double* atom,
                        i32 found_before, SpreadStage<Real>& stage) {
  const double fractions[3] = {atom[0], atom[1], atom[2]};
  Real within[3], sign = 1;
  i32 lead[3];
  bool reaches = true;
  GPUICE_UNROLL
  for (int axis = 0; axis < 3; ++axis) {
    const WindowPlace<Real> own(fractions[axis] * job.grid.size[axis]);
    const i32 ahead = tile.origin(axis) - own.point;
    lead[axis] = ahead < 0 ? ahead + job.grid.size[axis] : ahead;
    within[axis] = own.within, sign *= own.sign();
    reaches &= lead[axis] < kWindow<Real> || u32(-ahead) < kTile;
  }
  if (!reaches) return;
  const i32 slot = fetch_add(&stage.found, 1) - found_before;
  const ComplexOf<Real> strength = phase<Real>(Real(turns_at(job.centre, fractions)));
  stage.strengths[slot] = {strength.re * sign, strength.im * sign};
  GPUICE_UNROLL
  for (int axis = 0; axis < 3; ++axis) {
    stage.within[axis][slot] = within[axis], stage.lead[axis][slot] = lead[axis];
  }
}

// Sixteen threads take an atom. Points beyond the grid's end may get any weight: none is stored.
template <class Real>
GPUICE_FN void weigh(const TiledGrid& grid, i32 first, i32 count, SpreadStage<Real>& stage) {
  const i32 point = threadIdx.x % kTile;
  for (i32 atom = threadIdx.x / kTile; atom < count; atom += kTile) {
    GPUICE_UNROLL
    for (int axis = 0; axis < 3; ++axis) {
      i32 step = stage.lead[axis][first + atom] + point;
      if (step >= grid.size[axis]) step -= grid.size[axis];
      Real weight = 0;
      if (grid.size[axis] == 1) {  // a single plane takes every atom whole
        weight = 1;
      } else if (step < kWindow<Real>) {
        weight = window_weight(stage.within[axis][first + atom], [&](int term) {
          return stage.polynomials[term * kWindow<Real> + step];
        });
      }
      stage.weights[atom][axis][point] = weight;
    }
  }
}

// `order` has the atoms by key, and `starts` each key's first place there. `polynomials` is
// [term from the highest, point, 2], and `points` is [species, *size, 2].
template <class Real>
GPUICE_FN void spread_tile(const SpreadJob& job, const double* fractions, const i32* starts,
                           const i32* order, const Real* polynomials, Real* points) {
  SpreadStage<Real>& stage = *reinterpret_cast<SpreadStage<Real>*>(shared_memory);
  const TiledGrid& grid = job.grid;
  const Tile tile(grid, blockIdx.x / job.shares);
  if (threadIdx.x < 32) find_source(grid, tile, starts, stage);
  if (threadIdx.x < kWindowTerms<Real> * kWindow<Real>) {
    stage.polynomials[threadIdx.x] = polynomials[2 * threadIdx.x];
  }
  if (threadIdx.x == 0) stage.found = 0;
  __syncthreads();  // the sources are known

  i32 candidates = 0, found_before = 0;
  for (int source = 0; source < 27; ++source) candidates += stage.source_count[source];
  const i32 y = threadIdx.x / kTile, z = threadIdx.x % kTile;
  ComplexOf<Real> line[kTile] = {};
  for (i32 round = blockIdx.x % job.shares; round * kSpreadThreads < candidates;
       round += job.shares) {
    if (i32 own = round * kSpreadThreads + threadIdx.x; own < candidates) {
      int source = 0;
      while (own >= stage.source_count[source]) own -= stage.source_count[source++];
      const i64 atom = order[stage.source_first[source] + own];
      consider(job, tile, fractions + 3 * atom, found_before, stage);
    }
    __syncthreads();  // all have their slots
    const i32 found = stage.found - found_before;
    found_before += found;
    // Once even for no atoms, so that a barrier parts that read from the next round.
    for (i32 first = 0; first < larger(found, 1); first += kWeighed) {
      const i32 count = smaller(kWeighed, found - first);
      weigh(grid, first, count, stage);
      __syncthreads();  // the weights are in
      for (i32 atom = 0; atom < count; ++atom) {
        const Real weight = stage.weights[atom][1][y] * stage.weights[atom][2][z];
        if (weight == 0) continue;  // for most atoms, the whole warp does
        const ComplexOf<Real> strength = stage.strengths[first + atom];
        const Real real = strength.re * weight, imaginary = strength.im * weight;
        GPUICE_UNROLL
        for (int x = 0; x < kTile; ++x) {
          line[x].re += real * stage.weights[atom][0][x];
          line[x].im += imaginary * stage.weights[atom][0][x];
        }
      }
      __syncthreads();  // and have been used
    }
  }

  const i32 row = tile.origin(1) + y, column = tile.origin(2) + z;
  if (row >= grid.size[1] || column >= grid.size[2]) return;
  const i64 a_plane = i64(grid.size[1]) * grid.size[2];
  ComplexOf<Real>* point = reinterpret_cast<ComplexOf<Real>*>(points) + column +
                           i64(row) * grid.size[2] +
                           (tile.kind * grid.size[0] + tile.origin(0)) * a_plane;
  GPUICE_UNROLL
  for (int x = 0; x < kTile; ++x, point += a_plane) {
    if (tile.origin(0) + x >= grid.size[0]) break;
    if (job.shares == 1) {
      *point = line[x];
    } else if (found_before) {
      atomicAdd(&point->re, line[x].re), atomicAdd(&point->im, line[x].im);
    }
  }
}

// The bounds keep as many blocks on a multiprocessor as there are registers for. As templates,
// each is compiled only when it is asked for.
template <class Real>
__global__ void __launch_bounds__(kSpreadThreads, 3)
    spread_single(SpreadJob job, const double* fractions, const i32* starts, const i32* order,
                  const Real* polynomials, Real* points) {
  spread_tile(job, fractions, starts, order, polynomials, points);
}

template <class Real>
__global__ void __launch_bounds__(kSpreadThreads, 2)
    spread_double(SpreadJob job, const double* fractions, const i32* starts, const i32* order,
                  const Real* polynomials, Real* points) {
  spread_tile(job, fractions, starts, order, polynomials, points);
}

}  // namespace gpuice
