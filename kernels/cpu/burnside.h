// A grid's irreducible points by Burnside's lemma. gpuice/ops/grid_search/burnside.py explains how.
#pragma once

#include <algorithm>
#include <vector>

#include "common/integer.h"
#include "cpu/smith.h"

namespace gpuice {

using Group = std::vector<WholeMatrix>;  // distinct matrices, the identity first

inline bool holds(const Group& group, const WholeMatrix& matrix) {
  return std::find(group.begin(), group.end(), matrix) != group.end();
}

inline Group generators_of(const Group& group) {
  Group chosen, reached = {identity_matrix()};
  for (size_t n = group.size(); n-- > 1 && reached.size() < group.size();) {
    if (holds(reached, group[n])) continue;
    chosen.push_back(group[n]);
    for (size_t k = 0; k < reached.size() && reached.size() < group.size(); ++k) {
      for (const WholeMatrix& generator : chosen) {
        const WholeMatrix product = reached[k] * generator;
        if (!holds(reached, product)) reached.push_back(product);
      }
    }
  }
  return chosen;
}

// Twice the shift that has this number, from 0 to 7.
inline WholeVector halves_of(int shift) { return {{shift >> 2, shift >> 1 & 1, shift & 1}}; }

class Burnside {
 public:
  // Grids must keep the group `kept`, and are folded by its subgroup `folding`.
  Burnside(const Group& kept, const Group& folding)
      : generators_(generators_of(kept)), order_(i64(folding.size())) {
    const Group conjugators = order_ == i64(kept.size()) ? generators_ : generators_of(folding);
    Group seen = {identity_matrix()};
    for (const WholeMatrix& operation : folding) {
      if (holds(seen, operation)) continue;
      const size_t first = seen.size();
      seen.push_back(operation);
      for (size_t k = first; k < seen.size() && seen.size() < folding.size(); ++k) {
        for (const WholeMatrix& other : conjugators) {
          const WholeMatrix conjugate = other * seen[k] * unimodular_inverse(other);
          if (!holds(seen, conjugate)) seen.push_back(conjugate);
        }
      }
      fixed_.push_back(fixed_set(operation, i64(seen.size() - first)));
    }
  }

  // Of the `shifts`, as bits by their numbers, those with which the grid keeps the symmetry.
  int symmetric_shifts(const WholeMatrix& matrix, int shifts) const {
    const WholeMatrix inverse = adjugate(matrix);
    const i64 points = absolute(determinant(matrix));
    const double share = 1.0 / double(points);
    for (const WholeMatrix& generator : generators_) {
      const WholeMatrix action = matrix * generator * inverse;
      for (int i = 0; i < 3; ++i) {
        int odd = 4 >> i;  // the entries of the row of H R H⁻¹ - 1 that are odd
        for (int j = 0; j < 3; ++j) {
          const i64 rest = modulo(action[i][j], 2 * points, share / 2);
          if (rest != 0 && rest != points) return 0;
          odd ^= rest ? 4 >> j : 0;
        }
        shifts &= kEvenOverlap[odd];
      }
    }
    return shifts;
  }

  // Fills `counts` for each of these symmetric shifts.
  void count(const WholeMatrix& matrix, int shifts, i64 counts[8]) const {
    std::fill(counts, counts + 8, absolute(determinant(matrix)));
    for (const FixedSet& fixed : fixed_) {
      WholeVector axis = {};
      i64 points = 1;
      if (fixed.dimensions) {
        axis = matrix * fixed.directions[0];
        if (fixed.dimensions == 2) axis = cross(axis, matrix * fixed.directions[1]);
        points = common_divisor(axis);
        for (int k = 0; k < 3 && points > 1; ++k) axis[k] /= points;
      }
      // The grid meets the set if these forms give the same for its origin as for the shift.
      WholeMatrix forms = identity_matrix();
      if (fixed.dimensions == 1) {
        forms = {{cross(axis, forms[0]), cross(axis, forms[1]), cross(axis, forms[2])}};
      }
      if (fixed.dimensions == 2) forms = {{axis, {}, {}}};
      int even[3];  // the shifts for which each form is whole
      for (int k = 0; k < 3; ++k) {
        even[k] = kEvenOverlap[(forms[k][0] & 1) << 2 | (forms[k][1] & 1) << 1 | (forms[k][2] & 1)];
      }
      forms = forms * matrix;
      for (int n = 0; n < fixed.count; ++n) {
        const WholeVector twelfths = forms * fixed.origins[n];
        int meeting = shifts;
        for (int k = 0; k < 3; ++k) {
          const i64 halves = twelfths[k] / (kParts / 2);
          meeting &= halves * (kParts / 2) != twelfths[k] ? 0 : halves & 1 ? ~even[k] : even[k];
        }
        for (; meeting; meeting &= meeting - 1) {
          counts[__builtin_ctz(meeting)] += fixed.operations * points;
        }
      }
    }
    for (; shifts; shifts &= shifts - 1) counts[__builtin_ctz(shifts)] /= order_;
  }

 private:
  static constexpr i64 kParts = 12;  // the fixed sets pass through twelfths of the reciprocal cell
  // For each set of coordinates, the shifts that have a half in an even number of them.
  static constexpr int kEvenOverlap[8] = {0xFF, 0x55, 0x33, 0x99, 0x0F, 0xA5, 0xC3, 0x69};

  // The points, lines or planes that the operations of one class leave in place.
  struct FixedSet {
    i64 operations;
    int count = 0, dimensions = 0;
    WholeVector origins[8], directions[2];
  };

  static FixedSet fixed_set(const WholeMatrix& operation, i64 operations) {
    const SmithForm form = smith(operation - identity_matrix()).value();
    FixedSet fixed;
    fixed.operations = operations;
    WholeVector step;
    for (int k = 0; k < 3; ++k) {
      step[k] = kParts / larger<i64>(form.sizes[k], 1);
      if (!form.sizes[k]) fixed.directions[fixed.dimensions++] = transposed(form.right)[k];
    }
    for (i64 a = 0; a < kParts; a += step[0]) {
      for (i64 b = 0; b < kParts; b += step[1]) {
        for (i64 c = 0; c < kParts; c += step[2]) {
          fixed.origins[fixed.count++] = form.right * WholeVector{{a, b, c}};
        }
      }
    }
    return fixed;
  }

  Group generators_;
  i64 order_;
  std::vector<FixedSet> fixed_;
};

}  // namespace gpuice
