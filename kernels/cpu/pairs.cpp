#include "cpu/pairs.h"

#include <mutex>
#include <stdexcept>
#include <utility>

namespace gpuice {
namespace {

std::vector<std::pair<std::string, Sweep*>> runnable_sweeps() {
  std::vector<std::pair<std::string, Sweep*>> sweeps;
#if defined(__x86_64__)
  if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
      __builtin_cpu_supports("avx512vl")) {
    sweeps.emplace_back("avx512", sweep_avx512);
  }
  if (__builtin_cpu_supports("avx2")) sweeps.emplace_back("avx2", sweep_avx2);
#endif
  sweeps.emplace_back("portable", sweep_portable);
  return sweeps;
}

Sweep* find_sweep(const std::string& simd) {
  for (const auto& [name, sweep] : runnable_sweeps()) {
    if (name == simd) return sweep;
  }
  throw std::invalid_argument("this CPU cannot run the SIMD path '" + simd + "'");
}

}  // namespace

std::vector<std::string> simd_paths() {
  std::vector<std::string> names;
  for (const auto& path : runnable_sweeps()) names.push_back(path.first);
  return names;
}

void sum_pairs(SweepJob job, const InputAtoms& input, double* sums, const std::string& simd,
               int threads, const Poll& poll) {
  Sweep* const sweep = find_sweep(simd);
  const CellList cells(job.grid, input, larger(threads, 1), poll);
  Queue queue = {};
  job.atoms = cells.view();
  job.queue = &queue;

  // Each thread has a table of its own; huge ones are not multiplied past 2 GB in all.
  const i64 slots = i64(job.range.species) * job.range.species * (job.range.bins + 1);
  const i64 bytes = slots * (job.tally == Tally::kDebye ? sizeof(double) : sizeof(u32));
  threads =
      int(smaller<i64>(smaller(threads, job.atoms.groups), larger<i64>(1, (2ll << 30) / bytes)));

  std::mutex adding;
  const auto work = [&](int) {
    if (job.tally != Tally::kDebye) return sweep(job, std::vector<u32>(slots).data());
    std::vector<double> table(slots);
    sweep(job, table.data());
    const std::lock_guard<std::mutex> lock(adding);
    for (i64 slot = 0; slot < slots; ++slot) sums[slot] += table[slot];
  };
  if (threads == 0) return work(0);
  const auto report = [&] {
    const i64 taken = __atomic_load_n(&queue.next, __ATOMIC_RELAXED);
    poll(smaller(1.0, double(larger<i64>(0, taken - threads)) / job.atoms.groups));
  };
  run_watched(threads, work, report,
              [&] { __atomic_store_n(&queue.stop, true, __ATOMIC_RELAXED); });
}

}  // namespace gpuice
