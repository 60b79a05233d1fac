// The setting of a search for a k-point grid, and the choice among its candidates. The portable
// form in gpuice/ops/grid_search has the same parts, and explains them.
#pragma once

#include <algorithm>
#include <cmath>

#include "cpu/burnside.h"
#include "cpu/lattice.h"
#include "cpu/threads.h"

namespace gpuice {

// A lattice whose shortest vector is r has at least this times r² of area, or r³ of volume.
constexpr double kDensestArea = 0.8660254037844386, kDensestVolume = 0.7071067811865476;

struct Demand {
  double r_min;
  i64 points;
};

// The lattice in a reduced basis. A slab's vacuum vector is last, upright and very long.
struct ReducedCell {
  // The rotations take fractional x to W x. `slab` is an axis or -1; `gamma` is 1, 0 or -1 for any.
  ReducedCell(Lattice cell, const Group& to_keep, const Group& to_fold_by, int slab, int gamma)
      : slab(slab), gamma(gamma), dimensions(slab < 0 ? 3 : 2) {
    if (slab >= 0) {
      const Point normal = cross(cell.row[(slab + 1) % 3], cell.row[(slab + 2) % 3]);
      cell.row[slab] = 1e8 / norm(normal) * normal;
    }
    given = cell;
    reduce_basis(reduction, cell);
    inverse = unimodular_inverse(reduction);
    lattice = cell.times(reduction);
    for (const WholeMatrix& w : to_keep) kept.push_back(reduction * transposed(w) * inverse);
    for (const WholeMatrix& w : to_fold_by) folding.push_back(reduction * transposed(w) * inverse);
    // A mirror in a slab's plane moves no point.
    order = i64(folding.size());
    if (slab >= 0 && holds(folding, diagonal_matrix({{1, 1, -1}}))) order /= 2;
    shifts = (gamma < 0 ? 0xFF : gamma ? 0x01 : 0xFE) & (slab < 0 ? 0xFF : 0x55);
  }

  // No grid with fewer points reaches r_min.
  double packing(double r) const {
    const double area = norm(cross(lattice.row[0], lattice.row[1]));
    const double solid = slab < 0 ? kDensestVolume * r * r * r / lattice.volume() : 0;
    const double bound = std::max({r / norm(lattice.row[0]), kDensestArea * r * r / area, solid});
    return std::max(1.0, bound * (1 - 4 * kRounding));
  }

  int slab, gamma, dimensions, shifts;
  i64 order;  // the most points in an orbit
  Lattice given, lattice;
  WholeMatrix reduction = identity_matrix(), inverse;
  Group kept, folding;  // they act on a lattice vector as v R
};

struct Choice {
  i64 irreducible = 0, total = 0;  // 0 if there is none
  double r_min = 0;
  WholeMatrix matrix = {};  // on the given basis
  WholeVector halves = {};

  explicit operator bool() const { return irreducible > 0; }

  // 1 if this is the better, -1 if the other is, and 0 in a tie.
  int against(const Choice& other) const {
    if (!other) return 1;
    if (irreducible != other.irreducible) return irreducible < other.irreducible ? 1 : -1;
    if (std::abs(r_min - other.r_min) > kRounding * std::max(r_min, other.r_min)) {
      return r_min > other.r_min ? 1 : -1;
    }
    if (total != other.total) return total > other.total ? 1 : -1;
    return int(halves == WholeVector{}) - int(other.halves == WholeVector{});
  }

  // What settles a tie.
  bool comes_after(const Choice& other) const {
    for (int k = 0; k < 3; ++k) {
      if (!(matrix[k] == other.matrix[k])) return other.matrix[k] < matrix[k];
    }
    return other.halves < halves;
  }
};

// Keeps the best of the superlattices that it is offered, which are in the reduced basis.
class Judge {
 public:
  Judge(const ReducedCell& cell, const Burnside& counter, double r_min, const Check& check)
      : cell_(cell), counter_(counter), check_(check), r_min_(r_min * (1 - kRounding)) {}

  // Whether a grid with this floor must have more points than the best.
  bool rules_out(i64 floor) const { return best && floor > best.irreducible * cell_.order; }

  // Called often, so that a long search can be stopped.
  void check_in() {
    if (++calls_ % 256 == 0) check_();
  }

  // A grid that can have no fewer points than the best must be as round, to be of interest.
  double shortest_for(i64 floor) const {
    if (!best || floor <= (best.irreducible - 1) * cell_.order) return r_min_;
    if (rules_out(floor)) return 1e100;
    return std::max(r_min_, best.r_min * (1 - 2 * kRounding));
  }

  bool is_symmetric(const WholeMatrix& matrix) const {
    return counter_.symmetric_shifts(matrix, 1);
  }

  void offer(WholeMatrix matrix, i64 total) {
    check_in();
    const double length = reduce_basis(matrix, cell_.lattice, shortest_for(total));
    const int shifts = length ? counter_.symmetric_shifts(matrix, cell_.shifts) : 0;
    if (!shifts) return;
    i64 counts[8];
    counter_.count(matrix, shifts, counts);
    for (int shift = 0; shift < 8; ++shift) {
      if (!(shifts >> shift & 1)) continue;
      Choice choice = {counts[shift], total, length, {}, halves_of(shift)};
      const int verdict = choice.against(best);
      if (verdict < 0) continue;
      write_plainly(matrix * cell_.reduction, choice);
      if (verdict > 0 || choice.comes_after(best)) best = choice;
    }
  }

  Choice best;

 private:
  // As a diagonal matrix if the grid has one, else right-handed and reduced.
  void write_plainly(const WholeMatrix& reduced, Choice& choice) const {
    const WholeMatrix columns = transposed(reduced);
    const WholeVector sizes = {
        {common_divisor(columns[0]), common_divisor(columns[1]), common_divisor(columns[2])}};
    WholeMatrix& plain = choice.matrix = diagonal_matrix(sizes);
    if (determinant(plain) != choice.total) {
      const WholeMatrix basis = canonical_basis(reduced, cell_.given, cell_.dimensions);
      for (int k = 0; k < 3; ++k) plain[(k + cell_.slab + 1) % 3] = basis[k];
      const int free_row = cell_.slab == 0;
      if (determinant(plain) < 0) plain[free_row] = -1 * plain[free_row];
    }
    const WholeVector halves = plain * adjugate(reduced) * choice.halves;
    for (int k = 0; k < 3; ++k) choice.halves[k] = halves[k] / choice.total & 1;
  }

  const ReducedCell& cell_;
  const Burnside& counter_;
  const Check& check_;
  const double r_min_;
  u64 calls_ = 0;
};

}  // namespace gpuice
