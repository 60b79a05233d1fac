// How a block meets pairs. A task is one group of home atoms, held in shared memory, against a
// slice of its candidates. Each thread holds a few candidates in registers, so loads from global
// memory are coalesced, and one broadcast of a home atom serves several pairs.
#pragma once

#include "common/pair.h"
#include "cuda/cell_index.h"

namespace gpuice {

// The twins of these are in gpuice/ops/pairs/cuda.py.
constexpr int kMaxThreads = 512;
constexpr int kHeld = 4;  // candidates for each thread
template <class Real>
constexpr int kTileBytes = sizeof(Real) == 4 ? 9 * 1024 : 13 * 1024;

// Laid out as _LAUNCH there.
struct Launch {
  double floor2;          // this launch has no use for pairs closer than this, squared
  i32 first_bin, window;  // the bins, or q values, that it serves
  i32 slices;             // tasks for each group
  i32 turn, turns;        // it takes every so manyth task
  i32 part, parts;        // of every so manyth group
};

struct SortedAtoms {
  const double* positions;  // one row for each axis
  const i32* labels;        // a row of species, then one of molecules if any are excluded
  const i32* groups;        // as `list_groups` leaves them
  const u64* group_counts;
};

template <class Real>
struct alignas(4 * sizeof(Real)) HomeAtom {
  Real x, y, z;
  i32 row;  // its species times `home_stride`
};

// It is the start of shared memory, and the kernel's own follows.
template <class Real>
struct Tile {
  static constexpr int kRuns = 64;
  HomeAtom<Real> home[kMaxGroup];
  i32 molecule[kMaxGroup];
  Run run[kRuns];
  double offset[kRuns][3];  // of each run's unmoved image
  Real low[3], high[3];     // the home atoms' bounding box
};
static_assert(sizeof(Tile<float>) <= kTileBytes<float> &&
                  sizeof(Tile<double>) <= kTileBytes<double>,
              "the host would not leave room for a tile");

// Relative to the group's origin. It pairs with the first `homes` atoms of the tile; one that
// pairs with none is also far from all.
template <class Real>
struct Partner {
  Real x, y, z;
  i32 species, molecule, homes;
};

// Calls sink.take(partners, homes, is_among_homes) on every thread of the block alike, so a sink
// may use barriers. `is_among_homes` is alike for a warp: its partners may be home atoms. Around
// the tasks of two species, or all if they are mixed, it calls sink.start(own, other) and flush().
template <class Real, bool Excluding>
struct Sweep {
  const Candidates& candidates;
  const PairRange& range;
  const Launch& launch;
  const SortedAtoms& atoms;
  i32 home_stride;
  Tile<Real>& tile = *reinterpret_cast<Tile<Real>*>(shared_memory);

  template <class Sink>
  GPUICE_METHOD void run(Sink& sink) const {
    const i32 apart = candidates.sizes.apart;
    u32 block = blockIdx.x;  // blocks take turns to be first, as a rare species has few tasks
    for (i32 pair = 0; pair < apart * apart; ++pair) {
      const i32 own = pair / apart, other = pair % apart;
      if (!candidates.stencil && other < own) continue;
      const i64 all_tasks = i64(atoms.group_counts[own]) * launch.slices;
      const u32 tasks = u32((all_tasks + (launch.turns - 1 - launch.turn)) / launch.turns);
      sink.start(own, other);
      for (u32 n = block; n < tasks; n += gridDim.x) {
        const i64 task = i64(n) * launch.turns + launch.turn;
        const i32* const group =
            atoms.groups + 2 * (candidates.first_of(own) + task / launch.slices);
        if (group[0] / candidates.grid.group_size % launch.parts == launch.part)
          run_task(group[0], group[1], own, other, i32(task % launch.slices), sink);
      }
      if (block < tasks) sink.flush();
      block = (block + gridDim.x - tasks % gridDim.x) % gridDim.x;
    }
  }

  // Whether a pair counts, wherever it lies. (dx, dy, dz) is between the two.
  GPUICE_METHOD bool counts(int home, const Partner<Real>& partner, Real dx, Real dy,
                            Real dz) const {
    if (home >= partner.homes) return false;
    if (!Excluding || tile.molecule[home] != partner.molecule) return true;
    return !(image_extent2<Real>(candidates.grid, dx, dy, dz) < Real(0.25));
  }

 private:
  GPUICE_METHOD double coordinate(i32 atom, int k) const {
    return atoms.positions[k * i64(candidates.sizes.atoms) + atom];
  }
  GPUICE_METHOD i32 molecule_of(i32 atom) const {
    return Excluding ? atoms.labels[i64(candidates.sizes.atoms) + atom] : 0;
  }
  GPUICE_METHOD i32 length(int r) const { return i32(tile.run[r].end - tile.run[r].begin); }

  // The candidates are taken in steps, and the group's tasks share those in turn.
  template <class Sink>
  GPUICE_METHOD void run_task(i32 first, i32 end, i32 own, i32 other, i32 slice, Sink& sink) const {
    const i32 homes = end - first, origin = first + homes / 2, step = kHeld * blockDim.x;
    __syncthreads();  // the last task is done with the tile
    load_homes(first, homes, origin);
    i32 skipped = slice;  // steps before this task's next
    for (i32 row = 0; row < candidates.rows(); row += Tile<Real>::kRuns) {
      const int runs = smaller(candidates.rows() - row, i32(Tile<Real>::kRuns));
      __syncthreads();  // the home atoms are in, and the last batch is done with its runs
      if (int(threadIdx.x) < runs)
        load_run(candidates.run(first, end, own, other, row + threadIdx.x), origin);
      if (row == 0 && threadIdx.x >= blockDim.x - 3) find_box(homes, blockDim.x - 1 - threadIdx.x);
      __syncthreads();  // the runs and the box are in
      u32 total = 0, run_start = 0;
      for (int r = 0; r < runs; ++r) total += length(r);
      // The first candidates are the home atoms, and each pair of those must count once.
      const u32 among_homes = row == 0 && own == other ? homes : 0;
      const i32 steps = i32((total + step - 1) / step);
      for (int r = 0; skipped < steps; skipped += launch.slices) {
        const u32 of_warp = u32(skipped) * step + threadIdx.x / 32 * (32 * kHeld);
        Partner<Real> partners[kHeld];
        GPUICE_UNROLL
        for (int n = 0; n < kHeld; ++n) {
          const u32 number = of_warp + 32 * n + threadIdx.x % 32;
          Partner<Real>& partner = partners[n] = {};
          if (number < total) {
            while (number - run_start >= u32(length(r))) run_start += length(r++);
            partner = load_partner(r, tile.run[r].begin + (number - run_start), origin);
            if (may_matter(partner)) partner.homes = number < among_homes ? i32(number) : homes;
          }
          if (!partner.homes) partner.x = Real(1e18);
        }
        sink.take(partners, homes, of_warp < among_homes);
      }
      skipped -= steps;
    }
  }

  GPUICE_METHOD void load_homes(i32 first, int count, i32 origin) const {
    for (int i = threadIdx.x; i < count; i += blockDim.x) {
      const auto along = [&](int k) {
        return Real(coordinate(first + i, k) - coordinate(origin, k));
      };
      tile.home[i] = {along(0), along(1), along(2), atoms.labels[first + i] * home_stride};
      if (Excluding) tile.molecule[i] = molecule_of(first + i);
    }
  }

  GPUICE_METHOD void load_run(const Run& run, i32 origin) const {
    tile.run[threadIdx.x] = run;
    GPUICE_UNROLL
    for (int k = 0; k < 3; ++k)
      tile.offset[threadIdx.x][k] = image_offset(candidates.grid, run, 0, coordinate(origin, k), k);
  }

  GPUICE_METHOD void find_box(int homes, int axis) const {
    Real low = 0, high = 0;
    for (int i = 0; i < homes; ++i) {
      const Real x = axis == 0 ? tile.home[i].x : axis == 1 ? tile.home[i].y : tile.home[i].z;
      low = smaller(low, x), high = larger(high, x);
    }
    tile.low[axis] = low, tile.high[axis] = high;
  }

  GPUICE_METHOD Partner<Real> load_partner(int r, i64 place, i32 origin) const {
    const Run& run = tile.run[r];
    const i32 image = floor_div(i32(place), run.count);
    const i32 atom = run.first + i32(place) - image * run.count;
    // Double precision is slow on most GPUs, so the usual offset is worked out once for a run.
    const auto along = [&](int k) {
      return Real(coordinate(atom, k) +
                  (image ? image_offset(candidates.grid, run, image, coordinate(origin, k), k)
                         : tile.offset[r][k]));
    };
    return {along(0), along(1), along(2), atoms.labels[atom], molecule_of(atom), 0};
  }

  // Whether some point of the bounding box is at a distance that this launch serves.
  GPUICE_METHOD bool may_matter(const Partner<Real>& partner) const {
    const Real position[3] = {partner.x, partner.y, partner.z};
    Real nearest[3], farthest[3];
    GPUICE_UNROLL
    for (int k = 0; k < 3; ++k) {
      const Real below = tile.low[k] - position[k], above = position[k] - tile.high[k];
      nearest[k] = larger(Real(0), larger(below, above));
      farthest[k] = smaller(below, above);
    }
    return norm2(nearest[0], nearest[1], nearest[2]) < Real(range.reach2) &&
           norm2(farthest[0], farthest[1], farthest[2]) >= Real(launch.floor2);
  }
};

}  // namespace gpuice
