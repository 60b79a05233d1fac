// Takes some columns from rows that lie anywhere in memory. See gpuice/ops/correlation/strips.py.
// `rows` has each row's address, and `strip` is [row, column from `first` on].
#pragma once

#include "common/work.h"

namespace gpuice {

// An array of any type whose size is a multiple of four bytes.
struct Words {
  u32* values;
};

// The items are the strip's words of four bytes, in which `first` and `width` count too.
template <class Tables>
GPUICE_FN void copy_strip(Items items, Tables&, const u64* rows, i64 first, i64 width,
                          Words strip) {
  items.by_frame(width, [&](i64 row, Items words) {
    const u32* const from = reinterpret_cast<const u32*>(rows[row]) + first;
    for (const i64 word : words) strip.values[word] = from[word - row * width];
  });
}

// The items are the strip's columns, each of which gets its running sum down the rows.
template <class Tables>
GPUICE_FN void sum_strip(Items items, Tables&, const u64* rows, i64 count, i64 is_single, i64 first,
                         i64 width, double* strip) {
  constexpr int kAtOnce = 8;  // loads that are under way together
  for (const i64 column : items) {
    double sum = 0;
    for (i64 row = 0; row < count; row += kAtOnce) {
      double steps[kAtOnce];
      GPUICE_UNROLL
      for (int n = 0; n < kAtOnce; ++n) {
        const u64 address = rows[smaller(row + n, count - 1)];
        steps[n] = is_single ? reinterpret_cast<const float*>(address)[first + column]
                             : reinterpret_cast<const double*>(address)[first + column];
      }
      GPUICE_UNROLL
      for (int n = 0; n < kAtOnce; ++n) {
        if (row + n < count) strip[(row + n) * width + column] = sum += steps[n];
      }
    }
  }
}

}  // namespace gpuice
