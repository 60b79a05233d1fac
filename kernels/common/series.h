// What a GPU does before and after a batch of FFTs over time. See gpuice/ops/correlation/cuda.py.
//
// A batch has a series in each row. An item is one place in a band of rows, so that a warp works
// along a row, and the rows of one owner are summed before they are added to its table.
#pragma once

#include "common/phases.h"
#include "common/work.h"

namespace gpuice {

constexpr int kBandRows = 32;

// Laid out as _BATCH there.
struct Batch {
  i64 rows, width;
  i64 first, used;  // the series in row 0; and the rows that have one. The others are zeros.

  struct Band {
    i64 first, end, place;
  };
  GPUICE_METHOD Band band_of(i64 item) const {
    const i64 band = item / width;
    return {band * kBandRows, smaller(rows, (band + 1) * kBandRows), item - band * width};
  }
};

// Adds term(row, load(row)) to the slot `owners[row] * stride + offset`, for the rows from `first`
// to `end`.
template <class Tables, class Load, class Term>
GPUICE_FN void add_by_owner(Tables& tables, const i32* owners, i64 first, i64 end, i64 stride,
                            i64 offset, Load load, Term term) {
  constexpr int kAtOnce = 8;  // loads that are under way together
  double sum = 0;
  for (; first < end; first += kAtOnce) {
    double values[kAtOnce];
    GPUICE_UNROLL
    for (int n = 0; n < kAtOnce; ++n) values[n] = load(smaller(first + n, end - 1));
    GPUICE_UNROLL
    for (int n = 0; n < kAtOnce; ++n) {
      const i64 row = first + n;
      if (row >= end) break;
      sum += term(row, values[n]);
      if (row + 1 < end && owners[row + 1] == owners[row]) continue;
      tables.add(owners[row] * stride + offset, sum);
      sum = 0;
    }
  }
}

// Copies columns of `series`, which is [frame, column], into rows, and pads them with zeros.
// Their squares go to the table [owner, `stride`].
template <class Tables>
GPUICE_FN void gather_series(Items items, Tables& tables, Batch batch, const double* series,
                             i64 frames, i64 columns, const i32* owners, i64 stride, double* rows) {
  for (const i64 item : items) {
    const Batch::Band band = batch.band_of(item);
    const i64 end = band.place < frames ? smaller(band.end, batch.used) : 0;
    add_by_owner(
        tables, owners + batch.first, band.first, end, stride, band.place,
        [&](i64 row) { return series[band.place * columns + batch.first + row]; },
        [&](i64 row, double value) {
          rows[row * batch.width + band.place] = value;
          return value * value;
        });
    for (i64 row = larger(band.first, end); row < band.end; ++row) {
      rows[row * batch.width + band.place] = 0;
    }
  }
}

// Fills rows with exp(i k·r(t)), and pads them with zeros. The series are those of all `vectors`
// for each atom from `first_atom` on. `turns` is [frame, atom, 3], and `rows` is [row, width, 2].
template <class Tables>
GPUICE_FN void write_phases(Items items, Tables&, Batch batch, const i32* turns, i64 frames,
                            i64 atoms, i64 first_atom, const i32* indices, i64 vectors,
                            float* rows) {
  for (const i64 item : items) {
    const Batch::Band band = batch.band_of(item);
    const i64 end = band.place < frames ? smaller(band.end, batch.used) : 0;
    i64 atom = (batch.first + band.first) / vectors, vector = (batch.first + band.first) % vectors;
    u32 x = 0, y = 0, z = 0;
    for (i64 row = band.first; row < band.end; ++row) {
      ComplexOf<float> value = {0, 0};
      if (row < end) {
        if (row == band.first || vector == 0) {
          const i32* const own = turns + 3 * (band.place * atoms + first_atom + atom);
          x = own[0], y = own[1], z = own[2];
        }
        value = quick_phase_of_turns(turns_at(indices + 3 * vector, x, y, z));
        if (++vector == vectors) vector = 0, ++atom;
      }
      reinterpret_cast<ComplexOf<float>*>(rows)[row * batch.width + band.place] = value;
    }
  }
}

// Adds the power of the rows of `spectra` to the table [owner, `stride`], from column `offset` on.
template <class Tables>
GPUICE_FN void add_power(Items items, Tables& tables, Batch batch, ComplexArray spectra,
                         const i32* owners, i64 stride, i64 offset) {
  for (const i64 item : items) {
    const Batch::Band band = batch.band_of(item);
    add_by_owner(
        tables, owners + batch.first, band.first, smaller(band.end, batch.used), stride,
        offset + band.place,
        [&](i64 row) { return spectra[row * batch.width + band.place].norm2(); },
        [](i64, double power) { return power; });
  }
}

}  // namespace gpuice
