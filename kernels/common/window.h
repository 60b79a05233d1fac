// The window with which atoms are spread over a grid. gpuice/ops/modes/window.py has the method.
#pragma once

#include "common/base.h"

namespace gpuice {

// The grid points that an atom reaches along an axis, and the terms of the polynomials that give
// their weights.
template <class Real>
constexpr int kWindow = sizeof(Real) == 4 ? 8 : 12;
template <class Real>
constexpr int kWindowTerms = kWindow<Real> + 2;

// Of an atom at x >= 0 grid steps along an axis.
template <class Real>
struct WindowPlace {
  i32 point;    // the first that it reaches
  Real within;  // in [-1, 1): what the polynomials take

  GPUICE_METHOD explicit WindowPlace(double x) : point(i32(x)), within(Real(2 * (x - point) - 1)) {}
  // Point g has the sign (-1)^g. The polynomials have the signs that follow from a first of +1.
  GPUICE_METHOD Real sign() const { return Real(1 - 2 * (point & 1)); }
};

// `coefficient(term)`, from the highest, is that of one point or a SIMD vector of several.
template <class Real, class Coefficient>
GPUICE_FN auto window_weight(Real within, Coefficient coefficient) {
  auto sum = coefficient(0);
  GPUICE_UNROLL
  for (int term = 1; term < kWindowTerms<Real>; ++term) sum = sum * within + coefficient(term);
  return sum;
}

}  // namespace gpuice
