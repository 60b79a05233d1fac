// What every shared header needs. Nothing in common/ includes a standard header: NVRTC has none.
#pragma once

// Internal linkage, so that the linker never hands a copy built for AVX-512 to another path.
#ifdef __CUDACC__
#define GPUICE_FN static __device__ __forceinline__
#else
#define GPUICE_FN static inline __attribute__((always_inline))
#endif

namespace gpuice {

using i32 = int;
using u32 = unsigned int;
using i64 = long long;
using u64 = unsigned long long;

#ifdef __CUDACC__
GPUICE_FN float root(float x) { return sqrtf(x); }
GPUICE_FN double root(double x) { return sqrt(x); }
#else
GPUICE_FN float root(float x) { return __builtin_sqrtf(x); }
GPUICE_FN double root(double x) { return __builtin_sqrt(x); }
#endif

template <class T>
GPUICE_FN T smaller(T a, T b) {
  return a < b ? a : b;
}

template <class T>
GPUICE_FN T larger(T a, T b) {
  return a > b ? a : b;
}

// Division rounding down, for n > 0. Most quotients are 0, and dividing is slow.
template <class T>
GPUICE_FN T floor_div(T x, T n) {
  if (x >= 0) return x < n ? 0 : x / n;
  return -1 - (-1 - x) / n;
}

}  // namespace gpuice
