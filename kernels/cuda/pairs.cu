// Sums over pairs. gpuice/ops/pairs/cuda.py plans the launches. A pair is met once, and added to
// the tables of [species, species, bin] in both orders.
#include "cuda/sweep.h"

namespace gpuice {

// One instruction each, with an error of up to one unit in the last place.
#ifdef __CUDA_ARCH__
GPUICE_FN float quick_root(float x) {
  float found;
  asm("sqrt.approx.ftz.f32 %0, %1;" : "=f"(found) : "f"(x));
  return found;
}
#else
GPUICE_FN float quick_root(float x) { return approximate_sqrtf(x); }
#endif
GPUICE_FN double quick_root(double x) { return root(x); }
// They saturate.
GPUICE_FN i32 whole_below(float x) { return __float2int_rd(x); }
GPUICE_FN i32 whole_below(double x) { return __double2int_rd(x); }

// A pair that is out of range goes to a spare word at the end of its row, which costs less than a
// branch. From sm_80 on, the lanes that add 1 to the same word share one access. Others would queue
// for it, so each lane has its own. The twin of this is in gpuice/ops/pairs/cuda.py.
constexpr int kSpareWords = 32;
#if __CUDA_ARCH__ >= 800
constexpr bool kOnesShareAnAccess = true;
#else
constexpr bool kOnesShareAnAccess = false;
#endif

// A block counts one window of bins in 32-bit words of shared memory: one row if the species are
// apart, and else a row for each two of them.
template <class Real, bool Offsets, bool Excluding>
struct Histogram {
  // A thread that finds a packed word this full empties it. Each thread can add only kHeld times
  // more before it looks, so the count never reaches kPackedFull.
  static constexpr u32 kDrainAt = (kPackedFull - kHeld * kMaxThreads - 1) * kPackedOne;
  static constexpr int kBits = Offsets ? kOffsetBits : 0;

  const Sweep<Real, Excluding>& sweep;
  u64* counts;
  u64* offsets;
  u32 mixed;         // the species in the block's table
  u32 stride;        // of its rows
  i32 own, other;    // the first of those species, along its two axes
  u32 measured = 0;  // at most so many pairs are in it

  GPUICE_METHOD u32 slots() const { return mixed * mixed * stride; }
  GPUICE_METHOD u32* word_at(u32 bytes) const {
    return reinterpret_cast<u32*>(shared_memory + kTileBytes<Real> + bytes);
  }

  GPUICE_METHOD void take(const Partner<Real> (&partners)[kHeld], int homes, bool is_among_homes) {
    i32 any = 0;
    GPUICE_UNROLL
    for (int n = 0; n < kHeld; ++n) any |= partners[n].homes;
    if (any && (Excluding || is_among_homes)) {
      measure<true>(partners, homes);
    } else if (any) {
      measure<false>(partners, homes);
    }
    if (!Offsets && (measured += homes * kHeld * blockDim.x) >= 1u << 31) flush();
  }

  // The heart of g(r) and of S(q). Unless it is `Checked`, a pair takes no branch.
  template <bool Checked>
  GPUICE_METHOD void measure(const Partner<Real> (&partners)[kHeld], int homes) {
    const Ruler<Real, Offsets> ruler(sweep.range);
    const u32 lane = kOnesShareAnAccess && !Offsets ? 0 : threadIdx.x % kSpareWords;
    const u32 first = u32(sweep.launch.first_bin) << kBits;
    const u32 spare = (sweep.launch.window + lane) << kBits;
    u32 rows[kHeld];  // in bytes, as the home atoms' are
    GPUICE_UNROLL
    for (int n = 0; n < kHeld; ++n) rows[n] = mixed > 1 ? 4 * partners[n].species * stride : 0;
#pragma unroll(Checked || Offsets ? 1 : 2)
    for (int i = 0; i < homes; ++i) {
      const HomeAtom<Real> home = sweep.tile.home[i];
      u32 bytes[kHeld], before[kHeld], fullest = 0;
      GPUICE_UNROLL
      for (int n = 0; n < kHeld; ++n) {
        const Partner<Real>& partner = partners[n];
        const Real dx = home.x - partner.x, dy = home.y - partner.y, dz = home.z - partner.z;
        const i32 steps = whole_below(ruler.steps(quick_root(norm2(dx, dy, dz))));
        u32 place = smaller(u32(steps) - first, spare);  // what is below `first` becomes huge
        if (Checked && !sweep.counts(i, partner, dx, dy, dz)) place = spare;
        bytes[n] = home.row + rows[n] + 4 * (place >> kBits);
        before[n] = atomicAdd(word_at(bytes[n]), Offsets ? packed_word(place) : 1);
        fullest = larger(fullest, before[n]);
      }
      if (Offsets && fullest >= kDrainAt) {
        GPUICE_UNROLL
        for (int n = 0; n < kHeld; ++n) {
          if (before[n] >= kDrainAt) move_out(bytes[n] / 4);
        }
      }
    }
  }

  GPUICE_METHOD void move_out(u32 slot) const {
    const u32 word = atomicExch(word_at(4 * slot), 0u);
    u32 a = own, b = other;
    if (word && mixed > 1) a = slot / stride / mixed, b = slot / stride % mixed, slot %= stride;
    if (!word || slot >= u32(sweep.launch.window)) return;
    const u32 times = a == b ? 2 : 1;
    const auto add = [&](u32 row) {
      const u32 to = row * sweep.range.bins + sweep.launch.first_bin + slot;
      atomicAdd(counts + to, u64(Offsets ? word >> kPackedShift : word) * times);
      if (Offsets) atomicAdd(offsets + to, u64(word % kPackedOne) * times);
    };
    add(a * sweep.range.species + b);
    if (a != b) add(b * sweep.range.species + a);
  }

  GPUICE_METHOD void start(i32 own_species, i32 other_species) {
    own = own_species, other = other_species;
  }

  GPUICE_METHOD void flush() {
    __syncthreads();  // every pair is in the table
    for (u32 slot = threadIdx.x; slot < slots(); slot += blockDim.x) move_out(slot);
    __syncthreads();  // and now none is
    measured = 0;
  }
};

template <class Real, bool Offsets, bool Excluding>
__global__ void __launch_bounds__(kMaxThreads, 1)
    pair_histogram(Grid grid, PairRange range, Launch launch, Sizes sizes, const double* positions,
                   const i32* labels, const i64* keys, const i32* cell_starts, const i32* stencil,
                   const i32* groups, const u64* group_counts, i64* counts, i64* offsets) {
  const Candidates candidates = {grid, sizes, {keys, cell_starts, sizes.atoms}, stencil};
  const SortedAtoms atoms = {positions, labels, groups, group_counts};
  const u32 mixed = sizes.apart > 1 ? 1 : range.species, stride = launch.window + kSpareWords;
  const i32 home_stride = mixed > 1 ? 4 * mixed * stride : 0;
  const Sweep<Real, Excluding> sweep = {candidates, range, launch, atoms, home_stride};
  Histogram<Real, Offsets, Excluding> histogram = {sweep, reinterpret_cast<u64*>(counts),
                                                   reinterpret_cast<u64*>(offsets), mixed, stride};
  for (u32 slot = threadIdx.x; slot < histogram.slots(); slot += blockDim.x)
    *histogram.word_at(4 * slot) = 0;
  sweep.run(histogram);  // a task starts with a barrier
}

// For one home atom at a time, the threads list its pairs; then each sums all of those pairs
// for a q of its own. No lane idles on a pair that is out of range. The species are mixed.
template <bool Excluding>
struct DebyeSum {
  struct Pair {
    double r, weight;
    i32 species;
  };
  static_assert(sizeof(Pair) == 24, "the host leaves this much for each candidate");

  const Sweep<double, Excluding>& sweep;
  const double* q;
  double* sums;
  Pair* pairs = reinterpret_cast<Pair*>(shared_memory + kTileBytes<double>);
  u32* filled = reinterpret_cast<u32*>(pairs + kHeld * blockDim.x);

  GPUICE_METHOD void start(i32, i32) {}
  GPUICE_METHOD void flush() {}

  GPUICE_METHOD void take(const Partner<double> (&partners)[kHeld], int homes, bool) {
    for (int i = 0; i < homes; ++i) {
      __syncthreads();  // the last home atom's pairs are summed
      if (threadIdx.x == 0) *filled = 0;
      __syncthreads();  // the list is empty
      const HomeAtom<double> home = sweep.tile.home[i];
      GPUICE_UNROLL
      for (int n = 0; n < kHeld; ++n) {
        const Partner<double>& partner = partners[n];
        const double dx = home.x - partner.x, dy = home.y - partner.y, dz = home.z - partner.z;
        const double distance2 = norm2(dx, dy, dz), r = root(distance2);
        if (distance2 < sweep.range.reach2 && sweep.counts(i, partner, dx, dy, dz))
          pairs[atomicAdd(filled, 1u)] = {r, sinc(sweep.range.window * r), partner.species};
      }
      __syncthreads();  // this one's are in
      if (int(threadIdx.x) < sweep.launch.window)
        add(home.row, sweep.launch.first_bin + threadIdx.x);
    }
  }

  GPUICE_METHOD void add(i32 own, i32 point) {
    const double own_q = q[point];
    const i32 kinds = sweep.range.species;
    for (i32 other = 0; other < kinds; ++other) {
      double sum = 0.0;
      for (u32 p = 0; p < *filled; ++p) {
        if (pairs[p].species == other) sum += pairs[p].weight * sinc(own_q * pairs[p].r);
      }
      if (sum == 0.0) continue;
      atomicAdd(sums + (own * kinds + other) * sweep.range.bins + point, sum);
      atomicAdd(sums + (other * kinds + own) * sweep.range.bins + point, sum);
    }
  }
};

template <bool Excluding>
__global__ void __launch_bounds__(kMaxThreads, 1)
    debye_sum(Grid grid, PairRange range, Launch launch, Sizes sizes, const double* positions,
              const i32* labels, const i64* keys, const i32* cell_starts, const i32* stencil,
              const i32* groups, const u64* group_counts, const double* q, double* sums) {
  const Candidates candidates = {grid, sizes, {keys, cell_starts, sizes.atoms}, stencil};
  const SortedAtoms atoms = {positions, labels, groups, group_counts};
  const Sweep<double, Excluding> sweep = {candidates, range, launch, atoms, 1};
  DebyeSum<Excluding> sum = {sweep, q, sums};
  sweep.run(sum);
}

}  // namespace gpuice
