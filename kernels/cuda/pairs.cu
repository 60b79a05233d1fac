// Sums over pairs. gpuice/ops/pairs/cuda.py plans the launches.
#include "cuda/sweep.h"

namespace gpuice {

// With `Private`, a block counts one window of bins in 32-bit words of shared memory. The host
// keeps a launch below 2^32 pairs, so plain counts cannot overflow. Without it, the table is so
// large that threads rarely collide, and pairs go straight to global memory.
template <class Real, Search How, bool Offsets, bool Private>
struct Histogram {
  // A thread that finds a packed word this full empties it. Each thread can add only once more
  // before it looks, so the count never reaches kPackedFull.
  static constexpr u32 kDrainAt = kPackedFull / 2 * kPackedOne;
  static_assert(kMaxThreads < kPackedFull / 2, "a packed word could overflow");

  const Sweep<Real, How>& sweep;
  u64* counts;
  u64* offsets;
  u32* table = reinterpret_cast<u32*>(shared_memory + kTileBytes<Real>);

  GPUICE_METHOD u32 slots() const {
    return Private ? sweep.range.species * sweep.range.species * sweep.launch.window : 0;
  }

  GPUICE_METHOD void take(const Partner<Real>& partner) {
    const Ruler<Real, Offsets> ruler(sweep.range);
    const u32 row = partner.species * sweep.launch.row_stride;
    for (int i = 0; i < partner.homes; ++i) {
      const HomeAtom<Real> home = sweep.tile.home[i];
      Real distance2;
      if (!sweep.meets(i, home, partner, distance2)) continue;
      const u32 place = ruler(distance2);
      const u32 bin = (Offsets ? place >> kOffsetBits : place) - sweep.launch.first_bin;
      if (bin < u32(sweep.launch.window)) add(home.row + row + bin, place);
    }
  }

  GPUICE_METHOD void add(u32 slot, u32 place) {
    if (!Private) {
      atomicAdd(counts + slot, u64(1));
      if (Offsets) atomicAdd(offsets + slot, u64(place % kOffsetSteps));
    } else if (!Offsets) {
      atomicAdd(table + slot, 1u);
    } else if (atomicAdd(table + slot, packed_word(place)) >= kDrainAt) {
      move_out(slot, atomicExch(table + slot, 0u));
    }
  }

  GPUICE_METHOD void move_out(u32 slot, u32 word) {
    const u32 row = slot / sweep.launch.window, bin = slot - row * sweep.launch.window;
    const u32 to = row * (sweep.range.bins + 1) + sweep.launch.first_bin + bin;
    atomicAdd(counts + to, u64(Offsets ? word >> kPackedShift : word));
    if (Offsets) atomicAdd(offsets + to, u64(word % kPackedOne));
  }
};

template <class Real, Search How, bool Offsets, bool Private>
__global__ void __launch_bounds__(kMaxThreads, 2)
    pair_histogram(Grid grid, PairRange range, Launch launch, Sizes sizes, const double* positions,
                   const i32* labels, const i64* keys, const i32* cell_starts,
                   const i64* group_starts, const i32* stencil, const i64* task_ends, u64* tables) {
  const SortedAtoms atoms = {sizes,       positions,    labels,  keys,
                             cell_starts, group_starts, stencil, task_ends};
  const Sweep<Real, How> sweep = {grid, range, launch, atoms};
  const i64 table_size = i64(range.species) * range.species * (range.bins + 1);
  Histogram<Real, How, Offsets, Private> histogram = {sweep, tables, tables + table_size};
  for (u32 slot = threadIdx.x; slot < histogram.slots(); slot += blockDim.x)
    histogram.table[slot] = 0;
  sweep.run(histogram);  // starts with a barrier
  __syncthreads();       // every pair is in the table
  for (u32 slot = threadIdx.x; slot < histogram.slots(); slot += blockDim.x) {
    if (const u32 word = histogram.table[slot]) histogram.move_out(slot, word);
  }
}

// For one home atom at a time, each thread measures a pair; then each sums all of those pairs
// for a q of its own. No lane idles on a pair that is out of range.
template <Search How>
struct DebyeSum {
  struct Pair {
    double r, weight;
    i32 species;  // -1: no pair
  };
  static_assert(sizeof(Pair) == 24, "the host leaves this much for each thread");

  const Sweep<double, How>& sweep;
  const double* q;
  double* sums;
  Pair* pairs = reinterpret_cast<Pair*>(shared_memory + kTileBytes<double>);

  GPUICE_METHOD void take(const Partner<double>& partner) {
    for (int i = 0; i < sweep.tile.homes; ++i) {
      const HomeAtom<double> home = sweep.tile.home[i];
      Pair pair = {0.0, 0.0, -1};
      double distance2;
      if (i < partner.homes && sweep.meets(i, home, partner, distance2)) {
        const double r = root(distance2);
        pair = {r, sinc(sweep.range.window * r), partner.species};
      }
      __syncthreads();  // the last home atom's pairs are summed
      pairs[threadIdx.x] = pair;
      __syncthreads();  // this one's are in
      if (int(threadIdx.x) < sweep.launch.window)
        add(home.row, sweep.launch.first_bin + threadIdx.x);
    }
  }

  GPUICE_METHOD void add(i32 row, i32 point) {
    const double own_q = q[point];
    for (i32 species = 0; species < sweep.range.species; ++species) {
      double sum = 0.0;
      for (u32 p = 0; p < blockDim.x; ++p) {
        if (pairs[p].species == species) sum += pairs[p].weight * sinc(own_q * pairs[p].r);
      }
      if (sum != 0.0) atomicAdd(sums + row + species * sweep.launch.row_stride + point, sum);
    }
  }
};

template <Search How>
__global__ void __launch_bounds__(kMaxThreads, 1)
    debye_sum(Grid grid, PairRange range, Launch launch, Sizes sizes, const double* positions,
              const i32* labels, const i64* keys, const i32* cell_starts, const i64* group_starts,
              const i32* stencil, const i64* task_ends, const double* q, double* sums) {
  const SortedAtoms atoms = {sizes,       positions,    labels,  keys,
                             cell_starts, group_starts, stencil, task_ends};
  const Sweep<double, How> sweep = {grid, range, launch, atoms};
  DebyeSum<How> sum = {sweep, q, sums};
  sweep.run(sum);
}

}  // namespace gpuice
