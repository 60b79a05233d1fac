// What becomes of the pairs that a sweep finds. Each tally takes squared distances and, where
// there are several species, the start of each pair's row in the table.
#pragma once

#include "cpu/sweep.h"

namespace gpuice {
namespace {

// Tallies take pairs in multiples of this many.
constexpr int kBatch = 16;

template <class Real, class Tag, bool Tagged, bool Offsets>
class Histogram {
 public:
  Histogram(const SweepJob& job, void* table) : job_(job), table_(static_cast<u32*>(table)) {}

  // Square roots run kLead pairs ahead of the increments, so the two overlap.
  void add(const Real* distance2, const Tag* rows, int count) {
    constexpr int kLead = 4 * kBatch, kRing = 8 * kBatch;
    alignas(64) u32 slots[kRing], words[kRing];
    const Real r_min = Real(job_.range.r_min), scale = Real(job_.range.scale);
    const Real bins = Real(job_.range.bins);
    u32* const table = table_;
    for (int at = 0; at < count + kLead; at += kBatch) {
      if (at < count) {
        u32* const slot = slots + (at & (kRing - 1));
        u32* const word = words + (at & (kRing - 1));
#pragma GCC unroll 1
        for (int k = 0; k < kBatch; ++k) {
          const Real t = bin_coordinate((distance2 + at)[k], r_min, scale, bins);
          const i32 bin = i32(t);
          slot[k] = u32(bin) + (Tagged ? u32((rows + at)[k]) : 0u);
          if (Offsets) word[k] = kPackedOne + bin_offset(t, bin);
        }
      }
      if (at < kLead) continue;
      const u32* const slot = slots + ((at - kLead) & (kRing - 1));
      const u32* const word = words + ((at - kLead) & (kRing - 1));
#pragma GCC unroll 16
      for (int k = 0; k < kBatch; ++k) {
        u32& entry = table[slot[k]];
        if (!Offsets) {
          ++entry;
        } else if (__builtin_expect(__builtin_add_overflow(entry, word[k], &entry), 0)) {
          spill(slot[k]);
        }
      }
    }
    if (!Offsets && (unflushed_ += count) >= 1u << 31) finish();
  }

  void finish() {
    const i64 size = i64(job_.range.species) * job_.range.species * (job_.range.bins + 1);
    for (i64 slot = 0; slot < size; ++slot) {
      if (const u32 word = table_[slot]) move_out(slot, Offsets ? word >> kPackedShift : word);
    }
    unflushed_ = 0;
  }

 private:
  __attribute__((noinline, cold)) void spill(i64 slot) { move_out(slot, kPackedFull); }

  void move_out(i64 slot, u32 count) {
    __atomic_fetch_add(job_.counts + slot, i64(count), __ATOMIC_RELAXED);
    if (Offsets) {
      __atomic_fetch_add(job_.offsets + slot, i64(table_[slot] % kPackedOne), __ATOMIC_RELAXED);
    }
    table_[slot] = 0;
  }

  const SweepJob& job_;
  u32* table_;
  u32 unflushed_ = 0;
};

template <class Tag>
class DebyeSum {
 public:
  DebyeSum(const SweepJob& job, void* table) : job_(job), table_(static_cast<double*>(table)) {}

  void add(const double* distance2, const Tag* rows, int count) {
    const int points = job_.range.bins;
    const double* __restrict q = job_.q;
    for (int pair = 0; pair < count; ++pair) {
      if (__atomic_load_n(&job_.queue->stop, __ATOMIC_RELAXED)) return;
      if (distance2[pair] >= job_.range.reach2) continue;  // padding
      const double r = root(distance2[pair]);
      const double weight = sinc(job_.range.window * r);
      double* __restrict sums = table_ + rows[pair];
      for (int k = 0; k < points; ++k) sums[k] += weight * sinc(q[k] * r);
    }
  }

  void finish() {}

 private:
  const SweepJob& job_;
  double* table_;
};

}  // namespace
}  // namespace gpuice
