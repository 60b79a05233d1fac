// A small grid from its matrix to its irreducible points, in one go. It gives the results of
// numbering.py, the fold primitive and zone.py in gpuice/ops/fold, which explain the steps.
#pragma once

#include <algorithm>
#include <optional>
#include <vector>

#include "common/orbit.h"
#include "cpu/lattice.h"
#include "cpu/smith.h"

namespace gpuice {

struct FoldedGrid {
  std::vector<double> points;  // three numbers each
  std::vector<i64> weights;
};

inline WholeMatrix entries_modulo(WholeMatrix m, i64 n) {
  const double inverse = 1.0 / double(n);
  for (int i = 0; i < 3; ++i) {
    for (int j = 0; j < 3; ++j) m[i][j] = modulo(m[i][j], n, inverse);
  }
  return m;
}

// The largest size comes first. Every product fits 64 bits for grids of up to 2^19 points.
struct Numbering {
  Numbering(const SmithForm& form, const WholeVector& given_halves) : period(2 * form.sizes[2]) {
    for (int k = 0; k < 3; ++k) {
      sizes[k] = form.sizes[2 - k], halves[k] = 0;
      for (int j = 0; j < 3; ++j) {
        halves[k] ^= form.left[2 - k][j] & given_halves[j] & 1;
        right[j][k] = form.right[j][2 - k] % period;
      }
    }
    // The sign of the determinant is the diagonal of adj(V) V.
    inverse = entries_modulo(adjugate(right), period);
    inverse = entries_modulo(entries_modulo(inverse * right, period) * inverse, period);
  }

  // Appends the rotation's map to `maps`, if it keeps the grid.
  bool add_map(const WholeMatrix& rotation, std::vector<i64>& maps) const {
    const WholeMatrix moved = entries_modulo(transposed(rotation) * right, period);
    WholeMatrix linear = entries_modulo(inverse * moved, period);
    for (int i = 0; i < 3; ++i) {
      for (int j = 0; j < 3; ++j) {
        if (sizes[i] == sizes[j]) continue;
        if (linear[i][j] * sizes[i] % sizes[j]) return false;
        linear[i][j] = linear[i][j] * sizes[i] / sizes[j];
      }
    }
    const WholeVector twice = (linear - identity_matrix()) * halves;
    if ((twice[0] | twice[1] | twice[2]) & 1) return false;
    for (int i = 0; i < 3; ++i) {
      for (const i64 entry : {linear[i][0], linear[i][1], linear[i][2], twice[i] / 2}) {
        maps.push_back(modulo(entry, sizes[i], 1.0 / double(sizes[i])));
      }
    }
    return true;
  }

  i64 period;
  WholeVector sizes, halves;
  WholeMatrix right, inverse;
};

// In a reduced basis, a point of the unit cell is nearest to one of its corners.
inline Placement placement_in_zone(const Lattice& lattice, const Numbering& numbering) {
  Placement zone;
  zone.period = numbering.period, zone.inverse = 1.0 / double(zone.period);
  zone.halves = numbering.halves;
  const Lattice reciprocal = lattice.reciprocal();
  WholeMatrix& reduction = zone.reduction = identity_matrix();
  reduce_basis(reduction, reciprocal);
  reduction = canonical_basis(reduction, reciprocal);
  const Lattice reduced = reciprocal.times(reduction);
  for (int n = 0; n < 8; ++n) zone.corners[n] = {{n >> 2, n >> 1 & 1, n & 1}};
  // Of equally near corners the first wins, which leaves the higher coordinates.
  std::sort(zone.corners, zone.corners + 8, [&](const WholeVector& a, const WholeVector& b) {
    return a * reduction < b * reduction;
  });
  for (int n = 0; n < 8; ++n) {
    const Point corner = reduced.at(zone.corners[n]);
    zone.offsets[n] = norm2(corner);
    for (int k = 0; k < 3; ++k) zone.slopes[k][n] = 2 * dot(corner, reduced.row[k]) * zone.inverse;
  }
  zone.tolerance = kRounding * norm2(reduced.row[0]);
  const WholeVector& sizes = numbering.sizes;
  zone.steps =
      entries_modulo(transposed(unimodular_inverse(reduction)) * numbering.right, zone.period) *
      diagonal_matrix({{1, sizes[0] / sizes[1], sizes[0] / sizes[2]}});
  return zone;
}

// Sets `kept` for each rotation. Nothing if the Smith form outgrows 64 bits.
inline std::optional<FoldedGrid> fold_whole(const Lattice& lattice, const WholeMatrix& matrix,
                                            const WholeVector& halves, const WholeMatrix* rotations,
                                            i64 operations, bool* kept) {
  const std::optional<SmithForm> form = smith(matrix);
  if (!form) return std::nullopt;
  const Numbering numbering(*form, halves);
  std::vector<i64> maps;
  for (i64 n = 0; n < operations; ++n) kept[n] = numbering.add_map(rotations[n], maps);
  const WholeVector& sizes = numbering.sizes;
  std::vector<i32> values(sizes[0] * sizes[1] * sizes[2]);
  const Orbits orbits({{sizes[0], sizes[1], sizes[2]}, i64(maps.size() / 12)}, maps.data());
  orbits.fill(0, int(values.size()), false, values.data());

  const Placement zone = placement_in_zone(lattice, numbering);
  const size_t leaders = values.size() - std::count(values.begin(), values.end(), 0);
  FoldedGrid grid = {std::vector<double>(3 * leaders), {}};
  grid.weights.reserve(leaders);
  const i32* value = values.data();
  for (i64 a = 0; a < sizes[0]; ++a) {
    for (i64 b = 0; b < sizes[1]; ++b) {
      for (i64 c = 0; c < sizes[2]; ++c, ++value) {
        if (!*value) continue;
        zone.place({{a, b, c}}, &grid.points[3 * grid.weights.size()]);
        grid.weights.push_back(*value);
      }
    }
  }
  return grid;
}

}  // namespace gpuice
