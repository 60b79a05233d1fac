// The CPU driver of the works of common/work.h. It knows nothing of Python.
#pragma once

#include <mutex>

#include "common/work.h"
#include "cpu/threads.h"

namespace gpuice {

struct ThreadTables {
  i64* counts;
  double* sums;
  u64* highest;

  GPUICE_METHOD void count(i64 slot, i64 number = 1) const { counts[slot] += number; }
  GPUICE_METHOD void add(i64 slot, double value) const { sums[slot] += value; }
  GPUICE_METHOD void raise(i64 slot, u64 value) const {
    highest[slot] = larger(highest[slot], value);
  }
};

struct TableSizes {
  i64 counts, sums, highest;
};

// Calls work(items, tables) for runs of items. The runs do not depend on the threads, and each has
// sums of its own, which are added in order. So no rounding depends on the threads either.
template <class Work>
void each_item(i64 items, int threads, ThreadTables totals, TableSizes sizes, Work work) {
  constexpr i64 kShortestRun = 1 << 12, kMostRuns = 256, kLine = 16;
  // A further table must cost far less than its items do.
  const i64 worth = items / larger(kShortestRun, 4 * (sizes.counts + sizes.sums));
  const i64 runs = smaller(worth, kMostRuns);
  if (runs < 2) return work(Items{0, items, 1}, totals);

  const i64 apart = sizes.sums ? sizes.sums + kLine : 0;  // no two runs share a line of the cache
  std::vector<double> sums(runs * apart);
  std::atomic<i64> next{0};
  std::mutex merging;
  on_threads(shares_of(items, int(smaller<i64>(threads, runs / 2))), [&](int) {
    std::vector<i64> counts(sizes.counts + kLine);
    std::vector<u64> highest(sizes.highest + kLine);
    for (i64 run; (run = next++) < runs;) {
      ThreadTables own = {counts.data(), sums.data() + run * apart, highest.data()};
      work(Items{items * run / runs, items * (run + 1) / runs, 1}, own);
    }
    const std::lock_guard<std::mutex> lock(merging);
    for (i64 slot = 0; slot < sizes.counts; ++slot) totals.count(slot, counts[slot]);
    for (i64 slot = 0; slot < sizes.highest; ++slot) totals.raise(slot, highest[slot]);
  });
  for (i64 run = 0; run < runs; ++run) {
    for (i64 slot = 0; slot < sizes.sums; ++slot) totals.add(slot, sums[run * apart + slot]);
  }
}

}  // namespace gpuice
