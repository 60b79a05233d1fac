// Vectors as wide as this translation unit's instruction set, and the few operations that the
// compilers' vector extensions lack. A mask has one bit per lane.
#pragma once

#include <stdlib.h>

#include "common/base.h"

#if defined(__AVX2__)
#include <immintrin.h>
#endif

namespace gpuice {
namespace {

#if defined(__AVX512F__)
constexpr int kVectorBytes = 64;
#elif defined(__AVX2__)
constexpr int kVectorBytes = 32;
#else
constexpr int kVectorBytes = 16;  // NEON, SSE2, VSX
#endif

template <class T, int Lanes>
struct VectorOf {
  typedef T type __attribute__((vector_size(sizeof(T) * Lanes)));
};

template <class T, int Lanes = kVectorBytes / sizeof(T)>
using Vector = typename VectorOf<T, Lanes>::type;

template <class V, class T>
GPUICE_FN V load(const T* from) {
  V value;
  __builtin_memcpy(&value, from, sizeof value);
  return value;
}

template <class V, class T>
GPUICE_FN void store(T* to, V value) {
  __builtin_memcpy(to, &value, sizeof value);
}

// A Picker writes the chosen lanes of `Bytes` each side by side, and may write a whole vector.
#if defined(__AVX512F__)

GPUICE_FN u32 less(Vector<float> a, Vector<float> b) {
  return _mm512_cmp_ps_mask(a, b, _CMP_LT_OQ);
}
GPUICE_FN u32 less(Vector<double> a, Vector<double> b) {
  return _mm512_cmp_pd_mask(a, b, _CMP_LT_OQ);
}
GPUICE_FN u32 equal(Vector<i32> a, Vector<i32> b) {
  return _mm512_cmpeq_epi32_mask(__m512i(a), __m512i(b));
}
GPUICE_FN u32 equal(Vector<i64> a, Vector<i64> b) {
  return _mm512_cmpeq_epi64_mask(__m512i(a), __m512i(b));
}

GPUICE_FN Vector<double> roots(Vector<double> a) { return _mm512_maskz_sqrt_pd(0xFF, a); }

// Compressing in a register is much faster than compressing to memory on AMD's cores.
template <int Bytes>
struct Picker {
  __mmask16 mask;
  explicit Picker(u32 lanes = 0) : mask(__mmask16(lanes)) {}
  template <class T>
  void operator()(T* to, Vector<T> value) const {
    const __m512i bits = __m512i(value);
    if constexpr (Bytes == 4) {
      store(to, _mm512_mask_compress_epi32(bits, mask, bits));
    } else {
      store(to, _mm512_mask_compress_epi64(bits, __mmask8(mask), bits));
    }
  }
};

#elif defined(__AVX2__)

GPUICE_FN u32 less(Vector<float> a, Vector<float> b) { return _mm256_movemask_ps(__m256(a < b)); }
GPUICE_FN u32 less(Vector<double> a, Vector<double> b) {
  return _mm256_movemask_pd(__m256d(a < b));
}
GPUICE_FN u32 equal(Vector<i32> a, Vector<i32> b) { return _mm256_movemask_ps(__m256(a == b)); }
GPUICE_FN u32 equal(Vector<i64> a, Vector<i64> b) { return _mm256_movemask_pd(__m256d(a == b)); }

GPUICE_FN Vector<double> roots(Vector<double> a) { return _mm256_sqrt_pd(a); }

// For each mask, the 32-bit words to pick, when a lane has `Words` of them.
template <int Words>
struct Picks {
  alignas(32) i32 words[1 << (8 / Words)][8] = {};
  constexpr Picks() {
    for (int mask = 0; mask < 1 << (8 / Words); ++mask) {
      for (int word = 0, kept = 0; word < 8; ++word) {
        if (mask >> (word / Words) & 1) words[mask][kept++] = word;
      }
    }
  }
};
template <int Words>
constexpr Picks<Words> kPicks;

template <int Bytes>
struct Picker {
  __m256i words;
  explicit Picker(u32 mask = 0) : words(load<__m256i>(kPicks<Bytes / 4>.words[mask])) {}
  template <class T>
  void operator()(T* to, Vector<T> value) const {
    store(to, _mm256_permutevar8x32_epi32(__m256i(value), words));
  }
};

#else

GPUICE_FN Vector<double> roots(Vector<double> a) { return Vector<double>{root(a[0]), root(a[1])}; }

template <class Comparison>
GPUICE_FN u32 to_mask(Comparison lanes) {
  constexpr int kLanes = sizeof lanes / sizeof lanes[0];
  Comparison bits = {};
  for (int lane = 0; lane < kLanes; ++lane) bits[lane] = 1 << lane;
  bits &= lanes;
  u32 mask = 0;
  for (int lane = 0; lane < kLanes; ++lane) mask += u32(bits[lane]);
  return mask;
}

template <class V>
GPUICE_FN u32 less(V a, V b) {
  return to_mask(a < b);
}

template <class V>
GPUICE_FN u32 equal(V a, V b) {
  return to_mask(a == b);
}

template <int Bytes>
struct Picker {
  u32 mask;
  explicit Picker(u32 mask = 0) : mask(mask) {}
  template <class T>
  void operator()(T* to, Vector<T> value) const {
    for (unsigned lane = 0; lane < kVectorBytes / Bytes; ++lane) {
      *to = value[lane];
      to += mask >> lane & 1;
    }
  }
};

#endif

template <class T>
GPUICE_FN void compress(T* to, Vector<T> value, u32 mask) {
  const Picker<sizeof(T)> pick(mask);
  pick(to, value);
}

GPUICE_FN int count_lanes(u32 mask) {
  // Plain x86-64 has no popcount instruction; four lanes fit a table of nibbles.
  if constexpr (kVectorBytes == 16) return int(0x4332322132212110ull >> (4 * mask) & 7);
  return __builtin_popcount(mask);
}

template <class V>
GPUICE_FN double total(V values) {
  if constexpr (sizeof(V) == 2 * sizeof(double)) {
    return values[0] + values[1];
  } else {
    using Half = Vector<double, sizeof(V) / sizeof(double) / 2>;
    return total(load<Half>(&values) +
                 load<Half>(reinterpret_cast<const char*>(&values) + sizeof(Half)));
  }
}

// Not std::vector, whose code for AVX-512 could be linked into the other paths.
template <class T>
struct Buffer {
  T* data = nullptr;  // at the start of a cache line, so that no vector from there straddles two
  size_t bytes = 0;
  ~Buffer() { __builtin_free(data); }
  T& operator[](i64 k) const { return data[k]; }
  bool resize(i64 size) {
    const size_t wanted = (size * sizeof(T) / 64 + 1) * 64;
    void* const grown = aligned_alloc(64, wanted);
    if (!grown) return false;
    if (data) __builtin_memcpy(grown, data, smaller(bytes, wanted));
    __builtin_free(data);
    data = static_cast<T*>(grown), bytes = wanted;
    return true;
  }
};

}  // namespace
}  // namespace gpuice
