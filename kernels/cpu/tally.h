// What becomes of the pairs that a sweep finds. Each tally takes squared distances and, where
// there are several species, the start of each pair's row in the table.
#pragma once

#include "cpu/sweep.h"

namespace gpuice {
namespace {

// Tallies take pairs in multiples of kBatch, and at most kMaxPairs at a time.
constexpr int kBatch = 16, kMaxPairs = 1600;

template <class Real, class Tag, bool Tagged, bool Offsets>
class Histogram {
 public:
  Histogram(const SweepJob& job, void* table) : job_(job), table_(static_cast<u32*>(table)) {}

  void add(const Real* distance2, const Tag* rows, int count) {
    add_each([=](i64 k) { return distance2[k]; }, [=](i64 k) { return rows[k]; }, count);
  }

  // The roots of one batch are taken, in vectors, while an earlier batch is added to the table.
  template <class Distance2, class Row>
  __attribute__((noinline)) void add_each(Distance2 distance2, Row row, int count) {
    constexpr i64 kLead = 4 * kBatch;
    alignas(64) u32 slots[kMaxPairs], words[Offsets ? kMaxPairs : 1];
    const Ruler<Real, Offsets> ruler(job_.range);
    u32* const table = table_;
    for (i64 at = 0; at < count + kLead; at += kBatch) {
      if (at < count) {
#pragma GCC unroll 1  // so that it is vectorised
        for (i64 k = at; k < at + kBatch; ++k) {
          const u32 place = ruler(distance2(k));
          slots[k] = (Tagged ? u32(row(k)) : 0) + (Offsets ? place >> kOffsetBits : place);
          if (Offsets) words[k] = packed_word(place);
        }
      }
      if (at < kLead) continue;
      GPUICE_UNROLL
      for (i64 n = 0; n < kBatch; ++n) {
        const i64 k = at - kLead + n;
        u32& entry = table[slots[k]];
        if (!Offsets) {
          ++entry;
        } else if (__builtin_expect(__builtin_add_overflow(entry, words[k], &entry), 0)) {
          spill(&entry);
        }
      }
    }
    if (!Offsets && (*job_.unflushed += count) >= 1u << 31) finish();
  }

  void finish() {
    const i64 size = i64(job_.range.species) * job_.range.species * (job_.range.bins + 1);
    for (i64 slot = 0; slot < size; ++slot) {
      if (const u32 word = table_[slot]) move_out(slot, Offsets ? word >> kPackedShift : word);
    }
    *job_.unflushed = 0;
  }

 private:
  __attribute__((noinline, cold)) void spill(const u32* entry) {
    move_out(entry - table_, kPackedFull);
  }

  void move_out(i64 slot, u32 count) {
    __atomic_fetch_add(job_.counts + slot, i64(count), __ATOMIC_RELAXED);
    if (Offsets) {
      __atomic_fetch_add(job_.offsets + slot, i64(table_[slot] % kPackedOne), __ATOMIC_RELAXED);
    }
    table_[slot] = 0;
  }

  const SweepJob& job_;
  u32* table_;
};

template <class Tag>
class DebyeSum {
 public:
  DebyeSum(const SweepJob& job, void* table) : job_(job), table_(static_cast<double*>(table)) {}

  void add(const double* distance2, const Tag* rows, int count) {
    add_each([=](i64 k) { return distance2[k]; }, [=](i64 k) { return rows[k]; }, count);
  }

  template <class Distance2, class Row>
  void add_each(Distance2 distance2, Row row, int count) {
    const int points = job_.range.bins;
    const double* __restrict q = job_.q;
    for (int pair = 0; pair < count; ++pair) {
      if (__atomic_load_n(&job_.queue->stop, __ATOMIC_RELAXED)) return;
      if (distance2(pair) >= job_.range.reach2) continue;  // padding
      const double r = root(distance2(pair));
      const double weight = sinc(job_.range.window * r);
      double* __restrict sums = table_ + row(pair);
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
