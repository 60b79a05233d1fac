// Real spherical harmonics of a unit vector, by recurrence: no angle is ever formed.
// gpuice/ops/harmonics/portable.py is its twin, and explains the recurrence and the components.
#pragma once

#include "common/base.h"

namespace gpuice {

constexpr int kMaxHarmonicDegree = 20;

static constexpr double constant_root(double square) {
  double root = square > 1 ? square : 1;
  for (int step = 0; step < 40 && square > 0; ++step) root = (root + square / root) / 2;
  return square > 0 ? root : 0;
}

// P_m = a[m] z P_(m+1) - b[m] (x² + y²) P_(m+2), down from P_l = a[l].
template <int Degree>
struct Recurrence {
  double a[Degree + 1] = {}, b[Degree + 1] = {};
  constexpr Recurrence() {
    a[Degree] = 1;
    for (int m = 2; m <= Degree; ++m) a[Degree] *= constant_root(1 - 0.5 / m);
    for (int m = 0; m < Degree; ++m) {
      const double norm = (m ? 1.0 : 2.0) * (Degree - m) * (Degree + m + 1);
      a[m] = 2 * (m + 1) / constant_root(norm);
      b[m] = constant_root((Degree - m - 1) * (Degree + m + 2) / norm);
    }
  }
};

// Adds the 2 Degree + 1 harmonics, times `weight`, to `sums`. `Value` is `Real` or a SIMD vector of
// it. The loops unroll, so the coefficients become literals and the sums stay in registers.
template <int Degree, class Real, class Value>
GPUICE_FN void add_harmonics(Value x, Value y, Value z, Value weight, Value* sums) {
  constexpr Recurrence<Degree> recurrence;
  const Value sine2 = x * x + y * y;
  Value legendre[Degree + 2];
  legendre[Degree] = Real(recurrence.a[Degree]) * weight;
  GPUICE_UNROLL
  for (int m = Degree - 1; m >= 0; --m) {
    legendre[m] = Real(recurrence.a[m]) * z * legendre[m + 1];
    if (m + 2 <= Degree) legendre[m] -= Real(recurrence.b[m]) * sine2 * legendre[m + 2];
  }
  sums[0] += legendre[0];
  Value real = x, imaginary = y;  // of (x + iy)^m
  GPUICE_UNROLL
  for (int m = 1; m <= Degree; ++m) {
    sums[2 * m - 1] += legendre[m] * real;
    sums[2 * m] += legendre[m] * imaginary;
    const Value turned = real * x - imaginary * y;
    imaginary = real * y + imaginary * x;
    real = turned;
  }
}

}  // namespace gpuice
