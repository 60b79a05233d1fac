// Atoms in fractions of a basis, read from their positions as they came.
#pragma once

#include "common/phases.h"
#include "common/positions.h"

namespace gpuice {

// Laid out as `Fractions.struct` in gpuice/ops/modes/job.py has it.
struct Fractions {
  Positions positions;
  const double* bases;  // [frame, 4, 3]: the inverse basis, and the cell's corner in fractions

  // Not wrapped.
  GPUICE_METHOD Arrow of(i64 frame, i64 atom) const {
    const double* const own = bases + 12 * frame;
    const Matrix inverse = {{Arrow::of(own, 0), Arrow::of(own, 1), Arrow::of(own, 2)}};
    return inverse.of(positions[frame * positions.atoms_a_frame + atom]) - Arrow::of(own, 3);
  }
};

// In [0, 1), and so far below 1 that no product with a grid's size rounds up to that size.
GPUICE_FN double wrapped_fraction(double fraction) {
  // With no branch, which a CPU would mispredict for every other atom.
  const double rest = fraction - round_even(fraction - 0.5);
  return smaller(size_of(rest), 1 - 0x1p-50);
}

GPUICE_FN Arrow wrapped_fractions(const Arrow& own) {
  return {wrapped_fraction(own.x), wrapped_fraction(own.y), wrapped_fraction(own.z)};
}

GPUICE_FN void store_turns(const Arrow& own, i32* turns, i64 row) {
  GPUICE_UNROLL
  for (int axis = 0; axis < 3; ++axis) turns[3 * row + axis] = i32(as_turns(own[axis]));
}

// The items are the atoms of all frames.
template <class Tables>
GPUICE_FN void write_turns(Items items, Tables&, Fractions atoms, i32* turns) {
  const i64 count = atoms.positions.atoms_a_frame;
  items.by_frame(count, [&](i64 frame, Items own) {
    for (const i64 row : own) store_turns(atoms.of(frame, row - frame * count), turns, row);
  });
}

}  // namespace gpuice
