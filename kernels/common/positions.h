// Atoms' positions, read in the precision and the unit that they came in.
#pragma once

#include "common/arrow.h"
#include "common/work.h"

namespace gpuice {

constexpr double kMaxCoordinate = 1e12;  // its twin is in gpuice/ops/positions.py

// Laid out as POSITIONS in gpuice/ops/positions.py. Atoms are numbered through all frames.
struct Positions {
  const void* values;  // rows of three
  const i64* chosen;   // each atom's row within its frame; null if all are atoms
  u64* is_faulty;      // null if the positions have been checked
  double scale;
  i64 first_row, rows_a_frame;
  i32 atoms_a_frame, is_single;

  GPUICE_METHOD i64 row_of(i64 atom) const {
    if (!chosen) return first_row + atom;
    const i32 frame = floor_div(i32(atom), atoms_a_frame);
    return first_row + frame * rows_a_frame + chosen[atom - i64(frame) * atoms_a_frame];
  }

  GPUICE_METHOD const void* address_of(i64 atom) const {
    return static_cast<const char*>(values) + row_of(atom) * (is_single ? 12 : 24);
  }

  // False for NaN or an absurd number. The atom is then at the origin, so that no index is wild.
  GPUICE_METHOD bool read(i64 atom, Arrow& position) const {
    const i64 row = row_of(atom);
    if (is_single) {
      const float* const from = static_cast<const float*>(values) + 3 * row;
      position = Arrow{from[0], from[1], from[2]} * scale;
    } else {
      position = Arrow::of(static_cast<const double*>(values), row) * scale;
    }
    if (!is_faulty ||
        ((size_of(position.x) < kMaxCoordinate) & (size_of(position.y) < kMaxCoordinate) &
         (size_of(position.z) < kMaxCoordinate)))
      return true;
    poke(is_faulty, u64(1));
    position = {0, 0, 0};
    return false;
  }

  GPUICE_METHOD Arrow operator[](i64 atom) const {
    Arrow position;
    read(atom, position);
    return position;
  }
};

// The highest of each component of some vectors, and then minus the lowest.
struct Extents {
  double ends[6] = {-1e300, -1e300, -1e300, -1e300, -1e300, -1e300};

  GPUICE_METHOD void take(const Arrow& vector) {
    GPUICE_UNROLL
    for (int k = 0; k < 6; ++k) ends[k] = larger(ends[k], k < 3 ? vector[k] : -vector[k - 3]);
  }
  template <class Tables>
  GPUICE_METHOD void raise(Tables& tables, i64 first) const {
    GPUICE_UNROLL
    for (int k = 0; k < 6; ++k) tables.raise(first + k, rising(ends[k]));
  }
};

// Without `in_angstroms`, it only checks them.
template <class Tables>
GPUICE_FN void read_positions(Items items, Tables&, Positions positions, double* in_angstroms) {
  for (const i64 atom : items) {
    const Arrow position = positions[atom];
    if (in_angstroms) position.store(in_angstroms, atom);
  }
}

// For each frame, the highest words are its highest atom along each of three `directions`, and
// minus its lowest. Those are (frames, 3, 3).
template <class Tables>
GPUICE_FN void find_heights(Items items, Tables& tables, Positions positions,
                            const double* directions) {
  items.by_frame(positions.atoms_a_frame, [&](i64 frame, Items atoms) {
    Extents extents;
    for (const i64 atom : atoms) {
      const Arrow position = positions[atom];
      const auto along = [&](int k) { return position.dot(Arrow::of(directions, 3 * frame + k)); };
      extents.take({along(0), along(1), along(2)});
    }
    extents.raise(tables, 6 * frame);
  });
}

}  // namespace gpuice
