// Running work on several threads while the caller stays free to answer Ctrl-C.
#pragma once

#include <atomic>
#include <chrono>
#include <functional>
#include <future>
#include <stdexcept>
#include <vector>

#include "common/base.h"

namespace gpuice {

// Called on the calling thread with the share of the work that is done; throws to cancel.
using Poll = std::function<void(double)>;

// Runs work(0) ... work(threads - 1) at once, calling wait() every 50 ms until they end. If
// anything throws, cancel() is called, the threads are joined and the exception goes on.
template <class Work, class Wait, class Cancel>
void run_watched(int threads, Work work, Wait wait, Cancel cancel) {
  std::vector<std::future<void>> running;  // their destructors join
  try {
    for (int t = 0; t < threads; ++t) running.push_back(std::async(std::launch::async, work, t));
    for (auto& thread : running) {
      while (thread.wait_for(std::chrono::milliseconds(50)) != std::future_status::ready) wait();
      thread.get();
    }
  } catch (...) {
    cancel();
    throw;
  }
}

// Calls work(begin, end) on even shares of [0, count), polling between rounds of a few million.
template <class Work>
void for_ranges(i64 count, int threads, const Poll& poll, Work work) {
  constexpr i64 kRound = 1 << 22, kWorthAThread = 1 << 14;
  for (i64 from = 0; from < count; from += kRound) {
    if (from) poll(0.0);
    const i64 size = smaller(kRound, count - from);
    const i64 parts = larger<i64>(1, smaller<i64>(threads, size / kWorthAThread));
    const auto share = [&](i64 p) { work(from + size * p / parts, from + size * (p + 1) / parts); };
    std::vector<std::future<void>> running;
    for (i64 p = 1; p < parts; ++p) running.push_back(std::async(std::launch::async, share, p));
    share(0);
    for (auto& thread : running) thread.get();
  }
}

// Called now and then by a long task; throws to cancel it.
using Check = std::function<void()>;

// Calls work(n, check) for each n below `count`. The tasks may differ widely in cost.
template <class Work>
void for_tasks(i64 count, int threads, const Poll& poll, Work work) {
  if (count == 1) return work(0, Check([&] { poll(0.0); }));
  std::atomic<i64> next{0};
  std::atomic<bool> cancelled{false};
  const Check check = [&] {
    if (cancelled) throw std::runtime_error("cancelled");
  };
  const auto take_tasks = [&](int) {
    for (i64 n; !cancelled && (n = next++) < count;) work(n, check);
  };
  run_watched(
      int(smaller<i64>(threads, count)), take_tasks, [&] { poll(0.0); }, [&] { cancelled = true; });
}

}  // namespace gpuice
