// Complex numbers whose parts are numbers, or SIMD vectors with one number in each lane.
#pragma once

#include "common/base.h"

namespace gpuice {

// Aligned so that a GPU moves both parts of a number at once.
template <class Value>
struct alignas(sizeof(Value) <= 8 ? 2 * sizeof(Value) : alignof(Value)) ComplexOf {
  Value re, im;
#ifndef __CUDACC__
  GPUICE_METHOD ComplexOf(Value real, Value imaginary) : re(real), im(imaginary) {}
  // GCC would make the implicit copies through memory, at a third of the speed.
  GPUICE_METHOD ComplexOf(const ComplexOf& other) : re(other.re), im(other.im) {}
  GPUICE_METHOD void operator=(const ComplexOf& other) { re = other.re, im = other.im; }
#endif
  GPUICE_METHOD ComplexOf operator+(ComplexOf b) const { return {re + b.re, im + b.im}; }
  GPUICE_METHOD ComplexOf operator-(ComplexOf b) const { return {re - b.re, im - b.im}; }
  // Times one complex number.
  template <class Real>
  GPUICE_METHOD ComplexOf times(Real real, Real imaginary) const {
    return {re * real - im * imaginary, re * imaginary + im * real};
  }
  GPUICE_METHOD ComplexOf operator*(ComplexOf b) const { return times(b.re, b.im); }
  GPUICE_METHOD Value norm2() const { return re * re + im * im; }
};

// A four-point Fourier transform, in bit-reversed order.
template <class Value>
struct Quartet {
  ComplexOf<Value> k0, k2, k1, k3;
};

template <class Value>
GPUICE_FN Quartet<Value> butterfly(ComplexOf<Value> a, ComplexOf<Value> b, ComplexOf<Value> c,
                                   ComplexOf<Value> d) {
  const ComplexOf<Value> even = a + c, odd = b + d, near = a - c, far = {b.im - d.im, d.re - b.re};
  return {even + odd, even - odd, near + far, near - far};
}

// An array of either precision, so that one kernel serves both.
// Laid out as `complex_array` in gpuice/ops/correlation/cuda.py has it.
struct ComplexArray {
  const void* values;
  i64 is_single;

  GPUICE_METHOD ComplexOf<double> operator[](i64 place) const {
    if (!is_single) return static_cast<const ComplexOf<double>*>(values)[place];
    const ComplexOf<float> value = static_cast<const ComplexOf<float>*>(values)[place];
    return {value.re, value.im};
  }
};

}  // namespace gpuice
