// Finds the pairs of one group of atoms after another. Compiled once per instruction set.
//
// Three stages, each a long loop over a buffer that stays in the L1 cache:
//   gather  partners near the group's bounding box, shifted to its origin and narrowed;
//   search  each home atom against them, keeping the squared distances in range;
//   tally   those, and only those, pay for a square root and an increment.
#include "cpu/sweep.h"

#include <type_traits>

#include "cpu/simd.h"
#include "cpu/tally.h"

namespace gpuice {
namespace {

// An integer as wide as Real, so that one mask serves both.
template <class Real>
using TagOf = std::make_signed_t<typename BitsOf<Real>::type>;

// Whether the atoms form a cluster whose squared diameter is below `reach2`.
bool spans_less_than(const Grid& grid, double reach2) {
  double diagonal2 = 0;
  for (const auto& edge : grid.cell) diagonal2 += norm2(edge[0], edge[1], edge[2]);
  return !grid.periodic[0] && !grid.periodic[1] && !grid.periodic[2] && diagonal2 < reach2;
}

template <class Real, class Sink, bool Tagged, bool Excluding>
class Sweeper {
  using Tag = TagOf<Real>;
  using Reals = Vector<Real>;
  using Tags = Vector<Tag>;
  static constexpr int kLanes = kVectorBytes / sizeof(Real);
  static constexpr int kPartners = 512, kFound = 1024, kAtOnce = 4;
  static constexpr Real kFar = Real(1e18);  // out of any range, yet its square is finite
  static_assert(kMaxGroup <= kPartners && kLanes <= kPadding && kLanes <= kBatch);
  static_assert(kFound + kPartners + 4 * kPadding <= kMaxPairs);

  template <int Size>
  struct Atoms {
    alignas(64) Real position[3][Size + (2 + kAtOnce) * kPadding];
    alignas(64) Tag row[Size + (2 + kAtOnce) * kPadding];
    alignas(64) Tag molecule[Size + (2 + kAtOnce) * kPadding];
    int count = 0;
  };

 public:
  Sweeper(const SweepJob& job, void* table) : job_(job), sink_(job, table) {}

  void run() {
    const i64 groups = job_.atoms.groups;
    // Small groups are taken a few at a time, to keep the threads off the queue's cache line.
    const i64 take = larger<i64>(1, smaller<i64>(128 / job_.grid.group_size, groups / 1024));
    for (i64 task;
         (task = __atomic_fetch_add(&job_.queue->next, take, __ATOMIC_RELAXED)) < groups;) {
      for (i64 t = task; t < smaller(task + take, groups); ++t) {
        if (stopped()) return;
        // From both ends in turn: in a cluster the first groups have the most partners left, and
        // progress would be uneven.
        const bool alternate = take == 1 && !job_.grid.periodic[0];
        const i32 group = i32(!alternate ? t : t % 2 ? groups - 1 - t / 2 : t / 2);
        if (job_.parts == 1 || group % job_.parts == job_.part) sweep_group(group);
      }
    }
    while (found_ % kBatch) {
      distance2_[found_] = kFar * kFar;
      rows_[found_++] = 0;
    }
    sink_.add(distance2_, rows_, found_);
    if (job_.flush) sink_.finish();
  }

 private:
  bool stopped() const { return __atomic_load_n(&job_.queue->stop, __ATOMIC_RELAXED); }

  void sweep_group(i64 group) {
    const SortedAtoms& atoms = job_.atoms;
    const i32 first = atoms.group_starts[group], end = atoms.group_starts[group + 1];
    load_home(first, end - first);
    const Home home = find_home(job_.grid, atoms.index.keys[first], atoms.index.keys[end - 1]);
    for (i32 row = 0; row < job_.stencil_rows; ++row) {
      Run run = find_run(job_.grid, atoms.index, home, job_.stencil[row]);
      if (row == 0) run.begin = end - run.first;
      for (i64 place = run.begin; place < run.end;) {
        if (stopped()) return;
        const i64 image = floor_div<i64>(place, run.count);
        const i32 rank = i32(place - image * run.count);
        const i32 length = i32(smaller<i64>(run.count - rank, run.end - place));
        double offset[3];
        for (int k = 0; k < 3; ++k) offset[k] = image_offset(job_.grid, run, image, origin_[k], k);
        place += gather(run.first + rank, length, offset);
        if (partners_.count >= kPartners) search();
      }
    }
    search();
  }

  // The group is its own first batch of partners.
  void load_home(i32 first, int count) {
    const SortedAtoms& atoms = job_.atoms;
    for (int k = 0; k < 3; ++k) {
      const double* from = atoms.position[k] + first;
      const double origin = origin_[k] = from[count / 2];
      Real low = 0, high = 0;
      for (int i = 0; i < count; ++i) {
        const Real x = Real(from[i] - origin);
        home_.position[k][i] = partners_.position[k][i] = x;
        low = smaller(low, x);
        high = larger(high, x);
      }
      low_[k] = low;
      high_[k] = high;
    }
    const Tag stride = job_.range.bins + 1;
    for (int i = 0; i < count; ++i) {
      if (Tagged) partners_.row[i] = atoms.species[first + i] * stride;
      if (Tagged) home_.row[i] = partners_.row[i] * job_.range.species;
      if (Excluding) home_.molecule[i] = partners_.molecule[i] = atoms.molecules[first + i];
    }
    home_.count = partners_.count = count;
    holds_home_ = true;
  }

  // Returns how many atoms it went through before the buffer filled.
  int gather(i32 first, int length, const double offset[3]) {
    const SortedAtoms& atoms = job_.atoms;
    const Reals reach2 = Reals{} + Real(job_.range.reach2);
    const double* const from[3] = {atoms.position[0] + first, atoms.position[1] + first,
                                   atoms.position[2] + first};
    const double shift[3] = {offset[0], offset[1], offset[2]};
    const Reals low[3] = {Reals{} + low_[0], Reals{} + low_[1], Reals{} + low_[2]};
    const Reals high[3] = {Reals{} + high_[0], Reals{} + high_[1], Reals{} + high_[2]};
    const Tag stride = job_.range.bins + 1;
    int count = partners_.count, at = 0;
    for (; at < length && count < kPartners; at += kLanes) {
      Reals x[3], gap[3];
      for (int k = 0; k < 3; ++k) {
        x[k] =
            __builtin_convertvector(load<Vector<double, kLanes>>(from[k] + at) + shift[k], Reals);
        gap[k] = x[k] - smaller(larger(x[k], low[k]), high[k]);
      }
      const u32 real = (1u << smaller(length - at, kLanes)) - 1;
      const u32 near = less(norm2(gap[0], gap[1], gap[2]), reach2) & real;
      for (int k = 0; k < 3; ++k) compress(partners_.position[k] + count, x[k], near);
      if (Tagged) compress(partners_.row + count, tags(atoms.species + first + at) * stride, near);
      if (Excluding) compress(partners_.molecule + count, tags(atoms.molecules + first + at), near);
      count += count_lanes(near);
    }
    partners_.count = count;
    return smaller(at, length);
  }

  static Tags tags(const i32* from) {
    return __builtin_convertvector(load<Vector<i32, kLanes>>(from), Tags);
  }

  void search() {
    const int partners = partners_.count;
    for (int j = partners; j < partners + larger(kAtOnce * kLanes, kBatch); j += kLanes) {
      for (int k = 0; k < 3; ++k) store(partners_.position[k] + j, Reals{} + kFar);
      if (Tagged) store(partners_.row + j, Tags{});
      if (Excluding) store(partners_.molecule + j, Tags{});
    }
    for (int i = 0; i < home_.count; ++i) {
      // Sending each home atom away in turn leaves every pair within the group once.
      if (holds_home_) partners_.position[0][i] = kFar;
      if (all_in_range_ && !holds_home_) {
        keep_all(i, partners);
      } else {
        search_atom(i, holds_home_ ? i / kLanes * kLanes : 0, partners);
      }
      if (found_ >= kFound) drain();
    }
    partners_.count = 0;
    holds_home_ = false;
  }

  void search_atom(int i, int begin, int end) {
    const Reals reach2 = Reals{} + Real(job_.range.reach2);
    const Real x = home_.position[0][i], y = home_.position[1][i], z = home_.position[2][i];
    const Tag row = Tagged ? home_.row[i] : 0, molecule = Excluding ? home_.molecule[i] : 0;
    i64 found = found_;
    // Several vectors are measured before any is stored, so no load waits for a store's address.
    for (i64 first = begin; first < end; first += kAtOnce * kLanes) {
      Reals distance2[kAtOnce];
      Tags rows[kAtOnce];
      u32 keep[kAtOnce];
      GPUICE_UNROLL
      for (int n = 0; n < kAtOnce; ++n) {
        const i64 j = first + n * kLanes;
        const Reals dx = x - load<Reals>(partners_.position[0] + j);
        const Reals dy = y - load<Reals>(partners_.position[1] + j);
        const Reals dz = z - load<Reals>(partners_.position[2] + j);
        distance2[n] = norm2(dx, dy, dz);
        keep[n] = less(distance2[n], reach2);
        if (Tagged) rows[n] = load<Tags>(partners_.row + j) + row;
        if (Excluding) {
          const u32 same = keep[n] & equal(load<Tags>(partners_.molecule + j), Tags{} + molecule);
          if (same) {
            const Reals extent2 = image_extent2<Real>(job_.grid, dx, dy, dz);
            keep[n] &= ~(same & less(extent2, Reals{} + Real(0.25)));
          }
        }
      }
      Picker<sizeof(Real)> pickers[kAtOnce];
      GPUICE_UNROLL
      for (int n = 0; n < kAtOnce; ++n) pickers[n] = Picker<sizeof(Real)>(keep[n]);
      GPUICE_UNROLL
      for (int n = 0; n < kAtOnce; ++n) {
        pickers[n](distance2_ + found, distance2[n]);
        if (Tagged) pickers[n](rows_ + found, rows[n]);
        found += count_lanes(keep[n]);
      }
    }
    found_ = int(found);
  }

  void keep_all(int i, int count) {
    const Real x = home_.position[0][i], y = home_.position[1][i], z = home_.position[2][i];
    const Tag row = Tagged ? home_.row[i] : 0;
    const auto* const other = &partners_;
    sink_.add_each(
        [=](i64 j) {
          const auto& at = other->position;
          return norm2(x - at[0][j], y - at[1][j], z - at[2][j]);
        },
        [=](i64 j) { return row + other->row[j]; }, (count + kBatch - 1) / kBatch * kBatch);
  }

  void drain() {
    const int whole = found_ / kBatch * kBatch;
    sink_.add(distance2_, rows_, whole);
    __builtin_memcpy(distance2_, distance2_ + whole, kBatch * sizeof(Real));
    if (Tagged) __builtin_memcpy(rows_, rows_ + whole, kBatch * sizeof(Tag));
    found_ -= whole;
  }

  const SweepJob& job_;
  Sink sink_;
  const bool all_in_range_ = !Excluding && spans_less_than(job_.grid, job_.range.reach2);
  double origin_[3];
  Real low_[3], high_[3];
  bool holds_home_ = false;
  Atoms<kMaxGroup> home_;
  Atoms<kPartners> partners_;
  alignas(64) Real distance2_[kMaxPairs];
  alignas(64) Tag rows_[kMaxPairs];
  int found_ = 0;
};

template <class Real, class Sink, bool Tagged>
void sweep_into(const SweepJob& job, void* table) {
  if (job.atoms.molecules) {
    Sweeper<Real, Sink, Tagged, true>(job, table).run();
  } else {
    Sweeper<Real, Sink, Tagged, false>(job, table).run();
  }
}

template <class Real, bool Offsets>
void sweep_histogram(const SweepJob& job, void* table) {
  using Tag = TagOf<Real>;
  if (job.range.species > 1) {
    sweep_into<Real, Histogram<Real, Tag, true, Offsets>, true>(job, table);
  } else {
    sweep_into<Real, Histogram<Real, Tag, false, Offsets>, false>(job, table);
  }
}

}  // namespace

void GPUICE_SWEEP(const SweepJob& job, void* table) {
#if defined(__AVX512F__)
  // With nothing to filter out, 512-bit instructions gain nothing and lower Intel's clock.
  if (spans_less_than(job.grid, job.range.reach2)) return sweep_avx2(job, table);
#endif
  const bool wide = job.double_precision;
  switch (job.tally) {
    case Tally::kCounts:
      return (wide ? sweep_histogram<double, false> : sweep_histogram<float, false>)(job, table);
    case Tally::kCountsAndOffsets:
      return (wide ? sweep_histogram<double, true> : sweep_histogram<float, true>)(job, table);
    case Tally::kDebye:
      return sweep_into<double, DebyeSum<i64>, true>(job, table);
  }
}

}  // namespace gpuice
