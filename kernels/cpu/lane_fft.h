// An FFT with one series in each lane, which sums the power as it goes and stores no spectrum.
#pragma once

#include "common/complex.h"
#include "cpu/simd.h"

namespace gpuice {
namespace {

template <class Real>
using Complex = ComplexOf<Vector<Real>>;

template <class Real>
GPUICE_FN Complex<Real> turned(Complex<Real> z, const Real* twiddle) {
  return z.times(twiddle[0], twiddle[1]);
}

// Adds |FFT(z)|² to `power`, in bit-reversed order, and spoils `z`. The size is a power of two,
// 8 or more, and twiddles[k × step] is exp(-2πi k / size), as (real, imaginary).
// Decimation in frequency, depth first so that the data stay in the cache.
template <class Real>
void add_power(Complex<Real>* z, Vector<Real>* power, i64 size, const Real* twiddles, i64 step) {
  const i64 quarter = size / 4;
  for (i64 j = 0; j < quarter; ++j) {
    const auto x = butterfly(z[j], z[j + quarter], z[j + 2 * quarter], z[j + 3 * quarter]);
    z[j] = x.k0;
    z[j + quarter] = turned(x.k2, twiddles + 4 * j * step);
    z[j + 2 * quarter] = turned(x.k1, twiddles + 2 * j * step);
    z[j + 3 * quarter] = turned(x.k3, twiddles + 6 * j * step);
  }
  for (i64 at = 0; at < size; at += quarter) {
    if (quarter == 2) {
      power[at] += (z[at] + z[at + 1]).norm2();
      power[at + 1] += (z[at] - z[at + 1]).norm2();
    } else if (quarter == 4) {
      const auto x = butterfly(z[at], z[at + 1], z[at + 2], z[at + 3]);
      power[at] += x.k0.norm2(), power[at + 1] += x.k2.norm2();
      power[at + 2] += x.k1.norm2(), power[at + 3] += x.k3.norm2();
    } else {
      add_power(z + at, power + at, quarter, twiddles, 4 * step);
    }
  }
}

}  // namespace
}  // namespace gpuice
