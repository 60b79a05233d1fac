// Counts an emulated kernel's accesses to global memory, in the place of ThreadSanitizer's runtime.
//
// The n-th time that the threads of a warp reach one instruction is one request. It moves each
// 32-byte sector that any of them touches, as between a multiprocessor and its caches.
#include <cstdint>
#include <map>
#include <set>
#include <tuple>
#include <utility>
#include <vector>

struct Dimensions {
  unsigned x;
};
extern thread_local Dimensions threadIdx, blockIdx;

namespace {

using Address = std::uintptr_t;
std::vector<std::pair<Address, Address>> arrays;
std::map<std::pair<unsigned, void*>, unsigned> visits;  // by thread and instruction, in one block
std::set<std::tuple<unsigned, void*, unsigned, Address>> moved;
unsigned block;
unsigned long long totals[4];  // bytes read and written by threads, and then in sectors
bool is_counting;

void count(void* start, std::size_t bytes, bool writes, void* instruction) {
  const Address first = Address(start);
  bool is_global = false;
  for (const auto& [low, high] : arrays) is_global |= low <= first && first < high;
  if (!is_global) return;
  if (blockIdx.x != block) visits.clear(), moved.clear(), block = blockIdx.x;
  const unsigned visit = visits[{threadIdx.x, instruction}]++;
  totals[writes] += bytes;
  for (Address sector = first / 32; sector <= (first + bytes - 1) / 32; ++sector) {
    totals[2 + writes] += 32 * moved.insert({threadIdx.x / 32, instruction, visit, sector}).second;
  }
}

// The containers' own code may be the instrumented copy.
void note(void* start, std::size_t bytes, bool writes, void* instruction) {
  if (std::exchange(is_counting, true)) return;
  count(start, bytes, writes, instruction);
  is_counting = false;
}

}  // namespace

#define ACCESS(name, bytes, writes) \
  void __tsan_##name##bytes(void* at) { note(at, bytes, writes, __builtin_return_address(0)); }
#define ACCESSES(bytes) ACCESS(read, bytes, false) ACCESS(write, bytes, true)
// Atomic accesses are carried out, and not counted.
#define ATOMICS(bits, T)                                                                      \
  T __tsan_atomic##bits##_load(T* at) { return __atomic_load_n(at, __ATOMIC_SEQ_CST); }       \
  void __tsan_atomic##bits##_store(T* at, T n) { __atomic_store_n(at, n, __ATOMIC_SEQ_CST); } \
  T __tsan_atomic##bits##_fetch_add(T* at, T n) { return __sync_fetch_and_add(at, n); }       \
  T __tsan_atomic##bits##_fetch_or(T* at, T n) { return __sync_fetch_and_or(at, n); }

extern "C" {
ACCESSES(1) ACCESSES(2) ACCESSES(4) ACCESSES(8) ACCESSES(16);
void __tsan_read_range(void* at, std::size_t n) { note(at, n, false, __builtin_return_address(0)); }
void __tsan_write_range(void* at, std::size_t n) { note(at, n, true, __builtin_return_address(0)); }
ATOMICS(32, int) ATOMICS(64, long);
int __tsan_atomic64_compare_exchange_weak(long* at, long* expected, long n) {
  return __atomic_compare_exchange_n(at, expected, n, false, __ATOMIC_SEQ_CST, __ATOMIC_SEQ_CST);
}
int __tsan_atomic64_compare_exchange_strong(long* at, long* expected, long n) {
  return __tsan_atomic64_compare_exchange_weak(at, expected, n);
}
void __tsan_init() {}
void __tsan_vptr_update(void*, void*) {}

void watch(Address low, Address high) {
  is_counting = true, arrays.push_back({low, high}), is_counting = false;
}

// Adds the counts of a launch to `sums`, and starts anew.
void collect(unsigned long long* sums) {
  is_counting = true;
  for (int k = 0; k < 4; ++k) sums[k] += std::exchange(totals[k], 0);
  arrays.clear(), visits.clear(), moved.clear();
  is_counting = false;
}
}
