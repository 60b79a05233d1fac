// How a block meets pairs. A task is one group of home atoms, held in shared memory, against a
// bounded slice of its candidates. Each thread takes one candidate at a time, so loads from global
// memory are coalesced and reads of a home atom are broadcasts.
#pragma once

#include "common/pair.h"
#include "cuda/cell_index.h"

namespace gpuice {

// The twins of these are in gpuice/ops/pairs/cuda.py.
constexpr int kMaxThreads = 512;
template <class Real>
constexpr int kTileBytes = sizeof(Real) == 4 ? 9 * 1024 : 13 * 1024;

// Laid out as _LAUNCH_DTYPE there.
struct Launch {
  i64 first_task, end_task;
  double floor2;          // this launch has no use for pairs closer than this, squared
  i32 slice;              // candidates in a task
  i32 first_bin, window;  // the bins, or q values, that this launch serves
  i32 row_stride;         // in the table that pairs are added to
};

struct SortedAtoms {
  Sizes sizes;
  const double* positions;  // one row for each axis
  const i32* labels;        // a row of species, then one of molecules if any are excluded
  const i64* keys;
  const i32* cell_starts;
  const i64* group_starts;
  const i32* stencil;
  const i64* task_ends;  // for each group, the number of tasks up to and including its own
};

template <class Real>
struct alignas(4 * sizeof(Real)) HomeAtom {
  Real x, y, z;
  i32 row;  // where its species' part of the table starts
};

template <class Real>
struct Tile {
  static constexpr int kRuns = 64;
  HomeAtom<Real> home[kMaxGroup];
  i32 molecule[kMaxGroup];
  Run run[kRuns];
  double offset[kRuns][3];  // of each run's unmoved image
  Real low[3], high[3];     // the home atoms' bounding box
  int homes;
};
static_assert(sizeof(Tile<float>) <= kTileBytes<float> &&
                  sizeof(Tile<double>) <= kTileBytes<double>,
              "the host would not leave room for a tile");

// Relative to the group's origin. It pairs with the first `homes` atoms of the tile.
template <class Real>
struct Partner {
  Real position[3];
  i32 species, molecule, homes;
};

enum class Search { kAllPairs, kCellList, kCellListExcluding };

// Calls sink.take(partner) on every thread of the block alike, so a sink may use barriers.
template <class Real, Search How>
struct Sweep {
  static constexpr bool kExcluding = How == Search::kCellListExcluding;

  const Grid& grid;
  const PairRange& range;
  const Launch& launch;
  const SortedAtoms& atoms;
  Tile<Real>& tile = *reinterpret_cast<Tile<Real>*>(shared_memory);

  template <class Sink>
  GPUICE_METHOD void run(Sink& sink) const {
    for (i64 task = launch.first_task + blockIdx.x; task < launch.end_task; task += gridDim.x) {
      const i32 group = first_atom({atoms.task_ends, nullptr, atoms.sizes.groups}, task + 1);
      const i64 begin = (task - (group ? atoms.task_ends[group - 1] : 0)) * launch.slice;
      run_task(i32(atoms.group_starts[group]), i32(atoms.group_starts[group + 1]), begin, sink);
    }
  }

  // Whether a pair counts, and its squared distance.
  GPUICE_METHOD bool meets(int i, const HomeAtom<Real>& home, const Partner<Real>& partner,
                           Real& distance2) const {
    const Real dx = home.x - partner.position[0], dy = home.y - partner.position[1],
               dz = home.z - partner.position[2];
    distance2 = norm2(dx, dy, dz);
    if (!(distance2 < Real(range.reach2))) return false;
    if (!kExcluding || tile.molecule[i] != partner.molecule) return true;
    return !(image_extent2<Real>(grid, dx, dy, dz) < Real(0.25));
  }

  GPUICE_METHOD double coordinate(i32 atom, int k) const {
    return atoms.positions[k * i64(atoms.sizes.atoms) + atom];
  }

  template <class Sink>
  GPUICE_METHOD void run_task(i32 first, i32 end, i64 begin, Sink& sink) const {
    const i32 origin = first + (end - first) / 2;
    __syncthreads();  // the last task is done with the tile
    load_homes(first, end - first, origin);
    const i32 rows = How == Search::kAllPairs ? 1 : atoms.sizes.stencil_rows;
    // Candidates are numbered through the runs; `passed` of them lie in earlier batches of runs.
    i64 passed = 0;
    for (i32 row = 0; row < rows && passed < begin + launch.slice; row += Tile<Real>::kRuns) {
      const int runs = smaller(rows - row, i32(Tile<Real>::kRuns));
      __syncthreads();  // the home atoms are in, and the last batch is done with its runs
      if (int(threadIdx.x) < runs) load_run(first, end, origin, row + threadIdx.x);
      if (row == 0 && threadIdx.x == blockDim.x - 1) find_box();
      __syncthreads();  // the runs and the box are in
      i64 run_start = passed;
      for (int r = 0; r < runs; ++r) passed += length(r);
      const i64 stop = smaller(passed, begin + launch.slice);
      int r = 0;
      for (i64 step = larger(begin, run_start); step < stop; step += blockDim.x) {
        const i64 number = step + threadIdx.x;
        Partner<Real> partner = {};
        if (number < stop) {
          while (number >= run_start + length(r)) run_start += length(r++);
          partner = load_partner(r, tile.run[r].begin + (number - run_start), origin);
          // The first candidates are the home atoms, and each pair of those must count once.
          partner.homes = may_matter(partner) ? i32(smaller(number, i64(tile.homes))) : 0;
        }
        sink.take(partner);
      }
    }
  }

  GPUICE_METHOD i64 length(int r) const { return tile.run[r].end - tile.run[r].begin; }

  GPUICE_METHOD void load_homes(i32 first, int count, i32 origin) const {
    for (int i = threadIdx.x; i < count; i += blockDim.x) {
      Real x[3];
      GPUICE_UNROLL
      for (int k = 0; k < 3; ++k) x[k] = Real(coordinate(first + i, k) - coordinate(origin, k));
      tile.home[i] = {x[0], x[1], x[2],
                      atoms.labels[first + i] * range.species * launch.row_stride};
      if (kExcluding) tile.molecule[i] = atoms.labels[i64(atoms.sizes.atoms) + first + i];
    }
    if (threadIdx.x == 0) tile.homes = count;
  }

  GPUICE_METHOD void load_run(i32 first, i32 end, i32 origin, i32 row) const {
    Run run = {0, atoms.sizes.atoms, first, atoms.sizes.atoms, 0, 0};
    if (How != Search::kAllPairs) {
      const CellIndex index = cell_index(atoms.sizes, atoms.keys, atoms.cell_starts);
      run = run_of_group(grid, index, first, end, atoms.stencil, row);
    }
    tile.run[threadIdx.x] = run;
    GPUICE_UNROLL
    for (int k = 0; k < 3; ++k) {
      tile.offset[threadIdx.x][k] = image_offset(grid, run, 0, coordinate(origin, k), k);
    }
  }

  GPUICE_METHOD void find_box() const {
    Real low[3] = {}, high[3] = {};
    for (int i = 0; i < tile.homes; ++i) {
      const Real x[3] = {tile.home[i].x, tile.home[i].y, tile.home[i].z};
      GPUICE_UNROLL
      for (int k = 0; k < 3; ++k) low[k] = smaller(low[k], x[k]), high[k] = larger(high[k], x[k]);
    }
    GPUICE_UNROLL
    for (int k = 0; k < 3; ++k) tile.low[k] = low[k], tile.high[k] = high[k];
  }

  GPUICE_METHOD Partner<Real> load_partner(int r, i64 place, i32 origin) const {
    const Run& run = tile.run[r];
    const i64 image = How == Search::kAllPairs ? 0 : floor_div<i64>(place, run.count);
    const i32 atom = run.first + i32(place - image * run.count);
    Partner<Real> partner = {};
    GPUICE_UNROLL
    for (int k = 0; k < 3; ++k) {
      // Double precision is slow on most GPUs, so the usual offset is worked out once for a run.
      const double offset =
          image ? image_offset(grid, run, image, coordinate(origin, k), k) : tile.offset[r][k];
      partner.position[k] = Real(coordinate(atom, k) + offset);
    }
    partner.species = atoms.labels[atom];
    if (kExcluding) partner.molecule = atoms.labels[i64(atoms.sizes.atoms) + atom];
    return partner;
  }

  // Whether some point of the bounding box is at a distance that this launch serves.
  GPUICE_METHOD bool may_matter(const Partner<Real>& partner) const {
    Real nearest[3], farthest[3];
    GPUICE_UNROLL
    for (int k = 0; k < 3; ++k) {
      const Real below = tile.low[k] - partner.position[k],
                 above = partner.position[k] - tile.high[k];
      nearest[k] = larger(Real(0), larger(below, above));
      farthest[k] = smaller(below, above);
    }
    return norm2(nearest[0], nearest[1], nearest[2]) < Real(range.reach2) &&
           norm2(farthest[0], farthest[1], farthest[2]) >= Real(launch.floor2);
  }
};

}  // namespace gpuice
