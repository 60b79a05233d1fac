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

// Runs work(first) ... work(end - 1) at once. The threads start each other, so that the last of
// many does not wait for one thread to start them all. If one fails, cancel() is called at once.
template <class Work, class Cancel>
void branch_out(int first, int end, const Work& work, const Cancel& cancel) {
  std::vector<std::future<void>> running;  // their destructors join
  try {
    for (int middle; (middle = (first + end) / 2) > first; end = middle) {
      running.push_back(std::async(std::launch::async,
                                   [=, &work, &cancel] { branch_out(middle, end, work, cancel); }));
    }
    work(first);
  } catch (...) {
    cancel();
    throw;
  }
  for (auto& thread : running) thread.get();
}

// Runs work(0) ... work(threads - 1) at once, calling wait() every 50 ms until they end. If
// anything throws, cancel() is called, the threads are joined and the exception goes on.
template <class Work, class Wait, class Cancel>
void run_watched(int threads, Work work, Wait wait, Cancel cancel) {
  // The caller starts both halves: one that a new thread starts often lands on that thread's core.
  const int bounds[] = {0, threads / 2, threads};
  std::vector<std::future<void>> halves;  // their destructors join
  try {
    for (int k = threads < 2; k < 2; ++k) {
      halves.push_back(std::async(std::launch::async,
                                  [&, k] { branch_out(bounds[k], bounds[k + 1], work, cancel); }));
    }
    for (auto& half : halves) {
      while (half.wait_for(std::chrono::milliseconds(50)) != std::future_status::ready) wait();
    }
  } catch (...) {
    cancel();
    throw;
  }
  for (auto& half : halves) half.get();
}

// The same for work that is soon done. A single thread is the caller's.
template <class Work>
void on_threads(int threads, Work work) {
  if (threads < 2) return work(0);
  run_watched(threads, work, [] {}, [] {});
}

// Into how many even shares `count` items are cut, if each is a few nanoseconds' work.
inline int shares_of(i64 count, int threads) {
  return int(larger<i64>(1, smaller<i64>(threads, count >> 14)));
}

// Calls work(begin, end) on even shares of [0, count), polling between rounds of a few million.
template <class Work>
void for_ranges(i64 count, int threads, const Poll& poll, Work work) {
  constexpr i64 kRound = 1 << 22;
  for (i64 from = 0; from < count; from += kRound) {
    if (from) poll(0.0);
    const i64 size = smaller(kRound, count - from), parts = shares_of(size, threads);
    on_threads(int(parts),
               [&](i64 p) { work(from + size * p / parts, from + size * (p + 1) / parts); });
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
