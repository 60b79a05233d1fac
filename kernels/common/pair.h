// The arithmetic of one pair. `Value` is a float, a double or a SIMD vector of them.
#pragma once

#include "common/grid.h"

namespace gpuice {

// Laid out as RANGE_DTYPE in gpuice/ops/pairs/job.py.
struct PairRange {
  double r_min;
  double scale;   // bins per Å
  double reach2;  // pairs this far apart (squared) or farther are never looked at
  double window;  // the Debye sum weights a pair by sinc(window * r)
  i32 bins;       // or the number of q values
  i32 species;
};

template <class Value>
GPUICE_FN Value norm2(Value dx, Value dy, Value dz) {
  return dx * dx + dy * dy + dz * dz;
}

// Below 1/4 when a separation spans less than half the cell along each periodic axis. That one
// image is the partner within the molecule; the others belong to the molecule's periodic copies.
template <class Real, class Value>
GPUICE_FN Value image_extent2(const Grid& grid, Value dx, Value dy, Value dz) {
  Value extent = {};
  for (int k = 0; k < 3; ++k) {
    if (!grid.periodic[k]) continue;
    const Value f = dx * Real(grid.inverse[0][k]) + dy * Real(grid.inverse[1][k]) +
                    dz * Real(grid.inverse[2][k]);
    extent = larger(extent, f * f);
  }
  return extent;
}

// Each bin is cut into this many steps, to record where in it a distance lies.
constexpr int kOffsetBits = 8;
constexpr u32 kOffsetSteps = 1u << kOffsetBits;

// Turns squared distances into bin numbers, or with `Fine` into steps: bin * kOffsetSteps + offset.
// A distance outside the range goes to the spare bin at the end.
template <class Real, bool Fine>
struct Ruler {
  GPUICE_METHOD explicit Ruler(const PairRange& range)
      : r_min(Real(range.r_min)),
        scale(Real(range.scale) * (Fine ? kOffsetSteps : 1)),
        end(Real(range.bins) * (Fine ? kOffsetSteps : 1)) {}

  // From the start of the range, which is below 0 or at least `end` outside it.
  GPUICE_METHOD Real steps(Real distance) const { return (distance - r_min) * scale; }

  GPUICE_METHOD u32 operator()(Real distance2) const {
    // Read as unsigned integers, negative numbers are the largest: one comparison serves both ends.
    using Bits = typename BitsOf<Real>::type;
    const Bits t = bit_cast<Bits>(steps(root(distance2)));
    return u32(i32(bit_cast<Real>(smaller(t, bit_cast<Bits>(end)))));
  }

  Real r_min, scale, end;
};

// A count and its offsets share one 32-bit word, so one add serves both. The count is on top:
// the add carries exactly when it reaches kPackedFull, before the offsets can reach it.
constexpr int kPackedShift = 20;
constexpr u32 kPackedOne = 1u << kPackedShift;
constexpr u32 kPackedFull = 1u << (32 - kPackedShift);
static_assert(kPackedFull * (kOffsetSteps - 1) < kPackedOne, "offsets would reach the count");

GPUICE_FN u32 packed_word(u32 steps) { return kPackedOne | (steps % kOffsetSteps); }

// sin(x) / x for 0 <= x < 1e15, without branches, so that loops over it vectorise.
GPUICE_FN double sinc(double x) {
  constexpr double kRound = 6755399441055744.0;  // adding 1.5 * 2^52 rounds to an integer
  constexpr double kPiHigh = 3.141592651605606, kPiLow = 1.984187159361081e-9;
  x += 1e-150;
  const double turns = (x * 0.3183098861837907 + kRound) - kRound;
  const double odd = turns - 2.0 * ((turns * 0.5 + kRound) - kRound);  // 0 or +-1
  const double y = (x - turns * kPiHigh) - turns * kPiLow;
  const double y2 = y * y;
  double series = -1.0 / 121645100408832000.0;  // Taylor to y^19: 3e-16 at pi / 2
  series = series * y2 + 1.0 / 355687428096000.0;
  series = series * y2 - 1.0 / 1307674368000.0;
  series = series * y2 + 1.0 / 6227020800.0;
  series = series * y2 - 1.0 / 39916800.0;
  series = series * y2 + 1.0 / 362880.0;
  series = series * y2 - 1.0 / 5040.0;
  series = series * y2 + 1.0 / 120.0;
  series = series * y2 - 1.0 / 6.0;
  series = series * y2 + 1.0;
  return series * y * (1.0 - 2.0 * odd * odd) / x;
}

}  // namespace gpuice
