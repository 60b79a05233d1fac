// exp(i k·r), for one atom or for a SIMD vector of them.
#pragma once

#include "common/complex.h"

namespace gpuice {

constexpr double kHalfTurn = 3.14159265358979323846;

// Of x^n in Taylor's series of cos(πx) for even n, and of sin(πx) for odd n.
GPUICE_FN constexpr double taylor_term(int n) {
  double term = n / 2 % 2 ? -1.0 : 1.0;
  for (int k = 1; k <= n; ++k) term *= kHalfTurn / k;
  return term;
}

template <class Real, int N, int Last, class Value>
GPUICE_FN Value taylor_series(Value x2) {
  constexpr Real kTerm = Real(taylor_term(N));
  if constexpr (N == Last) {
    return Value{} + kTerm;
  } else {
    return taylor_series<Real, N + 2, Last>(x2) * x2 + kTerm;
  }
}

// exp(2πi x) for |x| <= 1/2, as the square of exp(πi x).
template <class Real, class Value>
GPUICE_FN ComplexOf<Value> phase(Value x) {
  constexpr int kDegree = sizeof(Real) == 4 ? 12 : 20;
  const Value x2 = x * x;
  const Value cosine = taylor_series<Real, 0, kDegree>(x2);
  const Value sine = x * taylor_series<Real, 1, kDegree - 1>(x2);
  return {(cosine - sine) * (cosine + sine), (sine + sine) * cosine};
}

// In [-1/2, 1/2].
GPUICE_FN double less_whole_turns(double turns) { return turns - round_even(turns); }

// k·r in turns, less whole ones, from a wave vector's indices and an atom's fractions.
template <class Index>
GPUICE_FN double turns_at(const Index* index, const double* fractions) {
  return less_whole_turns(index[0] * fractions[0] + index[1] * fractions[1] +
                          index[2] * fractions[2]);
}

// Below, a fraction or a phase is a whole number of 2⁻³² turns, so that it wraps exactly.
// The twin is `as_turns` in gpuice/ops/modes/portable.py.
GPUICE_FN u32 as_turns(double fraction) {
  return u32(i64(round_even(less_whole_turns(fraction) * 0x1p32)));
}

template <class Word>
GPUICE_FN Word turns_at(const i32* index, Word x, Word y, Word z) {
  return u32(index[0]) * x + u32(index[1]) * y + u32(index[2]) * z;
}

GPUICE_FN ComplexOf<float> phase_of_turns(u32 turns) {
  return phase<float>(float(i32(turns)) * 0x1p-32f);
}

// By a GPU's own sine and cosine. They are right to 4 × 10⁻⁷, but what they miss does not cancel
// over many atoms, so this is not for a density mode.
GPUICE_FN ComplexOf<float> quick_phase_of_turns(u32 turns) {
#ifdef __CUDA_ARCH__
  const float angle = float(i32(turns)) * float(2 * kHalfTurn * 0x1p-32);
  return {__cosf(angle), __sinf(angle)};
#else
  return phase_of_turns(turns);
#endif
}

}  // namespace gpuice
