// The orbit of a grid point under a group of affine maps. gpuice/ops/fold/contract.py explains
// them.
#pragma once

#include "common/integer.h"

namespace gpuice {

constexpr int kSegment = 256;  // SEGMENT in gpuice/ops/fold/job.py

// As the rows of `Grids.shapes`.
struct GridShape {
  i64 size[3], operations;
};

class Orbits {
 public:
  // `maps` is [operation, row, 4].
  GPUICE_METHOD Orbits(const GridShape& shape, const i64* maps) : shape_(shape), maps_(maps) {
    GPUICE_UNROLL
    for (int k = 0; k < 3; ++k) inverse_[k] = 1.0 / double(shape.size[k]);
  }

  // Fills `values` for `count` points from `first` on. With `leaders`, a value is the lowest point
  // of the orbit. Otherwise it is the orbit's size at its lowest point, and 0 elsewhere. Past the
  // end of the grid it is 0.
  GPUICE_METHOD void fill(i64 first, int count, bool leaders, i32* values) const {
    const u32 row = u32(shape_.size[2]), plane = u32(shape_.size[1]) * row;
    const u32 rest = u32(first) % plane;
    i64 a = u32(first) / plane, b = rest / row, c = rest % row;
    const i64* map = maps_;
    for (int n = 0; n < count;) {
      i64 alike = 1;
      const i32 found = a >= shape_.size[0] ? 0
                        : leaders           ? lowest(first + n, a, b, c)
                                            : size_if_lowest(a, b, c, map, alike);
      alike = smaller(alike, smaller<i64>(row - c, count - n));
      for (c += alike; alike; --alike) values[n++] = found;
      if (c < row) continue;
      c = 0;
      if (++b == shape_.size[1]) b = 0, ++a;
    }
  }

 private:
  GPUICE_METHOD i32 lowest(i64 point, i64 a, i64 b, i64 c) const {
    const i64 row = shape_.size[2], plane = shape_.size[1] * row;
    for (const i64* map = maps_; map != maps_ + 12 * shape_.operations; map += 12) {
      const i64 leading = digit(map, 0, a, b, c) * plane;
      if (leading > point) continue;
      point = smaller(point, leading + digit(map, 1, a, b, c) * row + digit(map, 2, a, b, c));
    }
    return i32(point);
  }

  // The operation that rules one point out mostly rules out the next, so `map` stays on it. If it
  // is sure to, `alike` becomes the number of such points along the row.
  GPUICE_METHOD i32 size_if_lowest(i64 a, i64 b, i64 c, const i64*& map, i64& alike) const {
    const i64* const last = maps_ + 12 * (shape_.operations - 1);
    i32 staying = 0;
    for (i64 left = shape_.operations; left; --left, map = map == last ? maps_ : map + 12) {
      const i64 leading = digit(map, 0, a, b, c);
      if (leading > a) continue;
      if (leading < a) return alike = steps_below(map, 0, leading, a), 0;
      const i64 middle = digit(map, 1, a, b, c);
      if (middle > b) continue;
      if (middle < b) return alike = map[2] ? 1 : steps_below(map, 1, middle, b), 0;
      const i64 least = digit(map, 2, a, b, c);
      if (least < c) return 0;
      staying += least == c;
    }
    return i32(shape_.operations) / staying;
  }

  // For how many points along the row digit k, now `value`, stays below `limit` without wrapping.
  GPUICE_METHOD i64 steps_below(const i64* map, int k, i64 value, i64 limit) const {
    const i64 stride = map[4 * k + 2];
    if (stride == 0) return shape_.size[2];
    const bool rising = 2 * stride <= shape_.size[k];
    return 1 +
           u32(rising ? limit - 1 - value : value) / u32(rising ? stride : shape_.size[k] - stride);
  }

  GPUICE_METHOD i64 digit(const i64* map, int k, i64 a, i64 b, i64 c) const {
    const i64* const row = map + 4 * k;
    return modulo(row[0] * a + row[1] * b + row[2] * c + row[3], shape_.size[k], inverse_[k]);
  }

  const GridShape shape_;
  const i64* const maps_;
  double inverse_[3];
};

// How many of these values of `Orbits::fill` mark a leader.
GPUICE_FN i32 leaders_among(const i32* values, int count) {
  i32 leaders = 0;
  for (int n = 0; n < count; ++n) leaders += values[n] != 0;
  return leaders;
}

// From a point's digits to its place in the first zone. Laid out as PLACEMENT in
// gpuice/ops/fold/zone.py, which explains the steps.
struct Placement {
  // In fractions of the given reciprocal cell.
  GPUICE_METHOD void place(const WholeVector& digits, double* point) const {
    WholeVector tops = steps * (2 * digits + halves);
    GPUICE_UNROLL
    for (int k = 0; k < 3; ++k) tops[k] = modulo(tops[k], period, inverse);
    double distances[8];
    GPUICE_UNROLL
    for (int n = 0; n < 8; ++n) {
      distances[n] = offsets[n] - slopes[0][n] * double(tops[0]) - slopes[1][n] * double(tops[1]) -
                     slopes[2][n] * double(tops[2]);
    }
    double least = distances[0];
    GPUICE_UNROLL
    for (int n = 1; n < 8; ++n) least = smaller(least, distances[n]);
    int nearest = 0;
    GPUICE_UNROLL
    for (int n = 7; n >= 0; --n) nearest = distances[n] <= least + tolerance ? n : nearest;
    tops = (tops - period * corners[nearest]) * reduction;
    GPUICE_UNROLL
    for (int k = 0; k < 3; ++k) point[k] = double(tops[k]) / double(period);
  }

  i64 period;
  WholeVector halves, corners[8];
  WholeMatrix steps, reduction;  // no step is negative
  double inverse, tolerance, offsets[8], slopes[3][8];
};

}  // namespace gpuice
