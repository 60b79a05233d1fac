// Reads a block's density modes where the FFT has left them. See gpuice/ops/modes/cuda_blocks.py.
#pragma once

#include "common/shells.h"
#include "common/work.h"

namespace gpuice {

// Laid out as _MODE_BLOCK there.
struct ModeBlock {
  ComplexArray spectrum;             // [species, *size]
  const ComplexOf<double>* factors;  // that undo the window, for one axis after the other
  i32 size[3], shape[3], start[3], species;

  struct Place {
    i32 plane, row, column;
  };
  GPUICE_METHOD Place place_of(u32 mode) const {
    const u32 line = mode / shape[2];
    return {i32(line / shape[1]), i32(line % shape[1]), i32(mode % shape[2])};
  }
  GPUICE_METHOD ComplexOf<double> factor(Place at) const {
    return factors[at.plane] * factors[shape[0] + at.row] *
           factors[shape[0] + shape[1] + at.column];
  }
  // Without its factor. The modes lie in the middle of each axis.
  GPUICE_METHOD ComplexOf<double> raw(i32 kind, Place at) const {
    const i64 plane = kind * size[0] + at.plane + size[0] / 2 - shape[0] / 2;
    const i64 row = plane * size[1] + at.row + size[1] / 2 - shape[1] / 2;
    return spectrum[row * size[2] + at.column + size[2] / 2 - shape[2] / 2];
  }
};

// The items are the block's modes. Those that do not count are not even read.
template <class Tables>
GPUICE_FN void bin_modes(Items items, Tables& tables, ModeBlock block, Shells shells) {
  for (const i64 mode : items) {
    const ModeBlock::Place at = block.place_of(u32(mode));
    const i32 h = block.start[0] + at.plane, k = block.start[1] + at.row;
    const i32 l = block.start[2] + at.column;
    const double length = shells.length_of(h, k, l);
    if (!is_in_upper_half(h, k, l) || !shells.holds(length)) continue;
    shells.add(tables, length, shells.group_of(h, k, l), block.species, block.factor(at).norm2(),
               [&](i32 kind) { return block.raw(kind, at); });
  }
}

// The items are some vectors, each with its mode in the block and its row from `first_row` on in
// `modes`, which is [row, species, 2].
template <class Tables>
GPUICE_FN void take_modes(Items items, Tables&, ModeBlock block, const i32* mode_and_row,
                          i64 first_row, double* modes) {
  for (const i64 vector : items) {
    const ModeBlock::Place at = block.place_of(mode_and_row[2 * vector]);
    const ComplexOf<double> factor = block.factor(at);
    double* const row = modes + 2 * block.species * (first_row + mode_and_row[2 * vector + 1]);
    for (i32 kind = 0; kind < block.species; ++kind) {
      const ComplexOf<double> mode = block.raw(kind, at) * factor;
      row[2 * kind] = mode.re, row[2 * kind + 1] = mode.im;
    }
  }
}

}  // namespace gpuice
