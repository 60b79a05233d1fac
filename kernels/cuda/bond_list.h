// The neighbours that a search has found, and the two ways to measure a bond.
// gpuice/ops/neighbors/cuda_table.py launches the kernels that share this.
#pragma once

#include "cuda/cell_index.h"

namespace gpuice {

constexpr int kNeighborThreads = 128;
constexpr int kSlice = 32;  // a warp

// Laid out as _SEARCH in gpuice/ops/neighbors/cuda_table.py.
struct NeighborSearch {
  float edges[3][3];  // of one cell of the grid
  float reach2;       // the longest cutoff squared, and the margin
  float margin;       // no squared distance in single precision is further off than this
  float short2;       // a shorter bond has too few digits in single precision
  i32 centres;        // that the table has room for
  i32 room;           // for each, unless the slices have starts of their own
  i32 species;
  i32 nearest;     // take this many of the neighbours, or none if there are fewer; 0: take all
  i32 row_bits;    // that the number of a stencil row takes
  i32 first_atom;  // the number of the stack's first atom among those of all frames
};

// A sorted atom, and which image of it: the stencil's row, below the image along the column.
struct __align__(8) Neighbor {
  i32 atom, image;
};

template <class Real>
struct Bond {
  Real x, y, z;
  // The rounding is spelled out, so that every kernel measures a bond alike.
  GPUICE_METHOD Real length2() const { return fma(x, x, fma(y, y, z * z)); }
};

// The centres are cut into slices, which each have room for the most neighbours of one of theirs.
// The threads of a warp then touch consecutive words.
struct Slots {
  GPUICE_METHOD Slots(const NeighborSearch& search, const i64* slice_starts, i32 centre)
      : first(i64(centre / kSlice) * kSlice * search.room), room(search.room) {
    if (slice_starts) {
      first = slice_starts[centre / kSlice];
      room = i32((slice_starts[centre / kSlice + 1] - first) / kSlice);
    }
    first += centre % kSlice;
  }
  GPUICE_METHOD i64 operator[](i32 slot) const { return first + i64(slot) * kSlice; }

  i64 first;
  i32 room;
};

// The sorted atom that has this place in the table, or -1. Without a list, all atoms are centres.
GPUICE_FN i32 centre_at(i64 place, const NeighborSearch& search, const i32* centres,
                        const u64* listed) {
  if (place >= search.centres || (centres && u64(place) >= *listed)) return -1;
  return centres ? centres[place] : i32(place);
}

// Measures the bonds of one sorted atom.
struct Centre {
  const Grid& grid;
  const NeighborSearch& search;
  i64 atoms;
  const double* positions;
  const float* locals;
  const i32* stencil;
  i32 atom;
  Home home;

  GPUICE_METHOD LocalAtom local(i32 which) const {
    return reinterpret_cast<const LocalAtom*>(locals)[which];
  }
  GPUICE_METHOD i32 row_of(const Neighbor& other) const {
    return other.image & ((1 << search.row_bits) - 1);
  }
  GPUICE_METHOD i32 image_of(const Neighbor& other) const { return other.image >> search.row_bits; }

  // What is added to the positions of one image of a row's column.
  GPUICE_METHOD Bond<double> exact_offset(i32 row, i32 image) const {
    const double a = floor_div(home.a + stencil[4 * row], grid.shape[0]);
    const double b = floor_div(home.b + stencil[4 * row + 1], grid.shape[1]), c = image;
    const auto along = [&](int k) {
      const double own = positions[k * atoms + atom];
      return fma(a, grid.cell[0][k], fma(b, grid.cell[1][k], fma(c, grid.cell[2][k], -own)));
    };
    return {along(0), along(1), along(2)};
  }
  GPUICE_METHOD Bond<double> exact(const Bond<double>& offset, i32 other) const {
    return {positions[other] + offset.x, positions[atoms + other] + offset.y,
            positions[2 * atoms + other] + offset.z};
  }
  GPUICE_METHOD Bond<double> exact(const Neighbor& other) const {
    return exact(exact_offset(row_of(other), image_of(other)), other.atom);
  }

  // The same in single precision, for local atoms.
  GPUICE_METHOD LocalAtom rough_offset(const LocalAtom& own, i32 row, i32 image) const {
    const float a = float(stencil[4 * row]), b = float(stencil[4 * row + 1]);
    const auto& edges = search.edges;
    return {a * edges[0][0] + b * edges[1][0] - own.x, a * edges[0][1] + b * edges[1][1] - own.y,
            a * edges[0][2] + b * edges[1][2] - own.z, float(image * grid.shape[2]) - own.along};
  }
  GPUICE_METHOD Bond<float> rough(const LocalAtom& offset, i32 which) const {
    const LocalAtom other = local(which);
    const float c = other.along + offset.along;
    return {other.x + offset.x + c * search.edges[2][0],
            other.y + offset.y + c * search.edges[2][1],
            other.z + offset.z + c * search.edges[2][2]};
  }
};

}  // namespace gpuice
