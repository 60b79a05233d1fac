// Runs CUDA kernels on the CPU. Include it before the unchanged source, then SIMT_EXPORT a kernel.
//
// With SIMT_THREADS, as under the sanitizers, each CUDA thread is a real thread and two blocks run
// at once. Otherwise a block's threads are coroutines that take turns between barriers, forwards
// and backwards by turns, which is quicker and makes a missing barrier show as a wrong result.
// Either way a block's shared memory starts as garbage and has exactly the size asked for.
#pragma once

#include <math.h>
#include <ucontext.h>

#include <atomic>
#include <barrier>
#include <cstdlib>
#include <cstring>
#include <functional>
#include <memory>
#include <new>
#include <string>
#include <thread>
#include <type_traits>
#include <utility>
#include <vector>

#define __CUDACC__
#define __global__
#define __device__
#define __forceinline__ inline
#define __launch_bounds__(threads, blocks)
#define __align__(bytes)
// Turns `extern __shared__ T shared_memory[];` into the declaration of a pointer to an array.
#define __shared__ thread_local
#define shared_memory (*simt_shared)
thread_local unsigned char (*simt_shared)[];

struct Dimensions {
  unsigned x;
};
thread_local Dimensions threadIdx, blockIdx, blockDim, gridDim;

// CUDA's is up to two units in the last place off.
inline float rsqrtf(float x) { return (1 + 0x1p-23f) / sqrtf(x); }
inline double rsqrt(double x) { return 1 / sqrt(x); }

// As sqrt.approx, an inexact root may be one unit in the last place off, either way.
inline float approximate_sqrtf(float x) {
  const float root = sqrtf(x);
  if (double(root) * root == x) return root;
  return nextafterf(root, double(root) * root < x ? INFINITY : 0);
}

// They saturate, and NaN gives 0.
inline int __double2int_rd(double x) {
  return x == x ? int(fmin(fmax(floor(x), -0x1p31), 0x1p31 - 1)) : 0;
}
inline int __float2int_rd(float x) { return __double2int_rd(x); }

// Only the overloads that CUDA has, and as there, they order nothing else.
#define SIMT_ATOMIC(name, method, T)                                           \
  inline T name(T* address, T value) {                                         \
    return std::atomic_ref(*address).method(value, std::memory_order_relaxed); \
  }
SIMT_ATOMIC(atomicAdd, fetch_add, unsigned)
SIMT_ATOMIC(atomicAdd, fetch_add, unsigned long long)
SIMT_ATOMIC(atomicAdd, fetch_add, double)
SIMT_ATOMIC(atomicAdd, fetch_add, float)
SIMT_ATOMIC(atomicExch, exchange, unsigned)

inline void atomicMax(unsigned long long* address, unsigned long long value) {
  std::atomic_ref word(*address);
  for (auto seen = word.load(std::memory_order_relaxed);
       seen < value && !word.compare_exchange_weak(seen, value, std::memory_order_relaxed);) {
  }
}

namespace simt {

struct Block {
  Block(unsigned number, unsigned blocks, unsigned threads, size_t bytes)
      : number(number), blocks(blocks), threads(threads) {
    if (posix_memalign(&shared, 32, bytes)) throw std::bad_alloc();
    std::memset(shared, 0xA5, bytes);
  }
  ~Block() { std::free(shared); }

  void enter(unsigned thread) const {
    threadIdx = {thread}, blockIdx = {number}, blockDim = {threads}, gridDim = {blocks};
    simt_shared = static_cast<unsigned char (*)[]>(shared);
  }

  unsigned number, blocks, threads;
  void* shared;
};

#ifdef SIMT_THREADS

inline thread_local std::barrier<>* barrier;

inline void wait_at(int) { barrier->arrive_and_wait(); }

inline bool run(unsigned blocks, unsigned threads, size_t bytes,
                const std::function<void()>& body) {
  for (unsigned first = 0; first < blocks; first += 2) {
    std::vector<std::unique_ptr<Block>> resident;
    std::barrier<> barriers[2] = {std::barrier<>(threads), std::barrier<>(threads)};
    std::vector<std::jthread> running;
    for (unsigned b = 0; b < 2 && first + b < blocks; ++b) {
      const Block* block =
          resident.emplace_back(new Block(first + b, blocks, threads, bytes)).get();
      for (unsigned t = 0; t < threads; ++t) {
        running.emplace_back([&, block, b, t] {
          block->enter(t);
          barrier = barriers + b;
          body();
          barrier->arrive_and_drop();
        });
      }
    }
  }
  return true;
}

#else

constexpr int kExited = 0;
inline thread_local ucontext_t scheduler, *current;
inline thread_local int stopped_at;
inline thread_local const std::function<void()>* kernel_body;

inline void wait_at(int line) {
  stopped_at = line;
  swapcontext(current, &scheduler);
}

// False if the threads of a block did not all stop at the same barrier, which hangs a real GPU.
inline bool run(unsigned blocks, unsigned threads, size_t bytes,
                const std::function<void()>& body) {
  constexpr size_t kStack = 1 << 15;
  static thread_local std::unique_ptr<char[]> stacks(new char[1024 * kStack]);
  std::vector<ucontext_t> contexts(threads);
  kernel_body = &body;
  for (unsigned b = 0; b < blocks; ++b) {
    const Block block(b, blocks, threads, bytes);
    for (unsigned t = 0; t < threads; ++t) {
      getcontext(&contexts[t]);
      contexts[t].uc_stack = {.ss_sp = &stacks[t * kStack], .ss_flags = 0, .ss_size = kStack};
      contexts[t].uc_link = &scheduler;
      makecontext(&contexts[t], [] { (*kernel_body)(), stopped_at = kExited; }, 0);
    }
    for (unsigned round = b; round == b || stopped_at != kExited; ++round) {
      for (unsigned turn = 0; turn < threads; ++turn) {
        const int others = stopped_at;
        block.enter(round % 2 ? threads - 1 - turn : turn);
        swapcontext(&scheduler, current = &contexts[threadIdx.x]);
        if (turn && stopped_at != others) return false;
      }
    }
  }
  return true;
}

#endif

// A parameter as NumPy would name it: "i4", "*f8" for a pointer, "V16" for a struct.
template <class T>
std::string describe() {
  if constexpr (std::is_pointer_v<T>) {
    return "*" + describe<std::remove_cv_t<std::remove_pointer_t<T>>>();
  } else {
    const char kind = std::is_class_v<T>            ? 'V'
                      : std::is_same_v<T, bool>     ? 'b'
                      : std::is_floating_point_v<T> ? 'f'
                      : std::is_signed_v<T>         ? 'i'
                                                    : 'u';
    return kind + std::to_string(sizeof(T));
  }
}

template <class... Parameters>
std::string signature(void (*)(Parameters...)) {
  return ((describe<Parameters>() + " ") + ...);
}

template <class... Parameters, size_t... I>
void call(void (*kernel)(Parameters...), void** arguments, std::index_sequence<I...>) {
  kernel(*static_cast<Parameters*>(arguments[I])...);
}

template <class... Parameters>
void call(void (*kernel)(Parameters...), void** arguments) {
  call(kernel, arguments, std::index_sequence_for<Parameters...>());
}

}  // namespace simt

#define __syncthreads() simt::wait_at(__LINE__)

#define SIMT_EXPORT(number, ...)                                                            \
  extern "C" __attribute__((visibility("default"))) const char* signature_##number() {      \
    static const std::string text = simt::signature(&__VA_ARGS__);                          \
    return text.c_str();                                                                    \
  }                                                                                         \
  extern "C" __attribute__((visibility("default"))) bool launch_##number(                   \
      unsigned blocks, unsigned threads, unsigned bytes, void** arguments) {                \
    return simt::run(blocks, threads, bytes, [=] { simt::call(&__VA_ARGS__, arguments); }); \
  }
