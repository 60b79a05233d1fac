// The local order of water. gpuice/ops/tetrahedral/portable.py has the same in array code.
#pragma once

#include "common/rows.h"

namespace gpuice {

// Gives an atom's bonds from the shortest on. There are so few that it looks at all each time.
struct ByLength {
  const Rows& rows;
  i64 atom, bond = -1;
  double length2 = -1;

  GPUICE_METHOD double next_length() {
    double best2 = 1e300;
    i64 best = atom * rows.width;
    for (const i64 other : rows.bonds_of(atom)) {
      const double own2 = rows.vector(other).length2();
      const bool is_later = (own2 > length2) | ((own2 == length2) & (other > bond));
      const bool is_better = is_later & (own2 < best2);
      best2 = is_better ? own2 : best2, best = is_better ? other : best;
    }
    bond = best;
    return root(length2 = best2);
  }
};

// The rows are of the nearest four or more. The highest words are the most that an atom has within
// the root of `lsi2`, and whether two atoms lie on one point.
template <class Tables>
GPUICE_FN void measure_tetrahedra(Items items, Tables& tables, Rows rows, double lsi2, double* q,
                                  double* lsi) {
  i64 most = 0;
  for (const i64 atom : items) {
    i64 within = 0;
    for (const i64 bond : rows.bonds_of(atom)) within += rows.vector(bond).length2() < lsi2;
    most = larger(most, within);
    ByLength bonds = {rows, atom};
    double last = 0, sum = 0, squares = 0;
    const auto step = [&](i64 rank) {
      const double length = bonds.next_length(), gap = length - last;
      if (0 < rank && rank <= within) sum += gap, squares += gap * gap;
      return last = length;
    };
    Arrow units[4];
    GPUICE_UNROLL
    for (int rank = 0; rank < 4; ++rank) {
      if (step(rank) == 0) tables.raise(1, 1);
      units[rank] = rows.vector(bonds.bond) * (1 / last);
    }
    const bool has_index = 0 < within && within < rows.counts[atom];
    for (i64 rank = 4; rank <= within && has_index; ++rank) step(rank);
    const double mean = sum / larger<i64>(1, within);
    lsi[atom] = has_index ? larger(0.0, squares / within - mean * mean) : not_a_number();
    double distortion = 0;
    GPUICE_UNROLL
    for (int pair = 0; pair < 16; ++pair) {
      const double off = units[pair / 4].dot(units[pair % 4]) + 1.0 / 3;
      if (pair / 4 < pair % 4) distortion += off * off;
    }
    q[atom] = 1 - 3.0 / 8 * distortion;
  }
  tables.raise(0, most);
}

// `owned` is [molecule, 3], and starts as zeros: the number of its hydrogens, and two of them.
template <class Tables>
GPUICE_FN void list_hydrogens(Items items, Tables&, const i32* owners, i32* owned) {
  for (const i64 hydrogen : items) {
    if (owners[hydrogen] < 0) continue;
    i32* const row = owned + 3 * i64(owners[hydrogen]);
    if (const i32 slot = fetch_add(row, 1); slot < 2) row[1 + slot] = i32(hydrogen);
  }
}

// Of a molecule's hydrogen that is farther from the other oxygen, its part at right angles.
GPUICE_FN Arrow outer_arm(const i32* owned, const double* arms, const Arrow& axis) {
  const Arrow first = Arrow::of(arms, smaller(owned[1], owned[2]));
  const Arrow second = Arrow::of(arms, larger(owned[1], owned[2]));
  const bool is_first = (first - axis).length2() > (second - axis).length2();
  const Arrow arm = is_first ? first : second;
  return arm - axis * (arm.dot(axis) / larger(1e-300, axis.length2()));
}

// Each molecule's mean of cos 3φ over its bonds within the root of `cutoff2`, and their number.
template <class Tables>
GPUICE_FN void measure_torsions(Items items, Tables&, Rows rows, double cutoff2, const i32* owned,
                                const double* arms, double* f4, double* bonds) {
  for (const i64 atom : items) {
    double total = 0, count = 0;
    for (const i64 bond : rows.bonds_of(atom)) {
      const Arrow axis = rows.vector(bond);
      const i32 *const own = owned + 3 * atom, *const other = owned + 3 * i64(rows.partners[bond]);
      if (!(axis.length2() < cutoff2) || own[0] != 2 || other[0] != 2) continue;
      const Arrow a = outer_arm(own, arms, axis), b = outer_arm(other, arms, -axis);
      const double cosine = a.dot(b) / root(larger(1e-300, a.length2() * b.length2()));
      total += (4 * cosine * cosine - 3) * cosine, ++count;
    }
    f4[atom] = count ? total / count : not_a_number(), bonds[atom] = count;
  }
}

// For row `row` of both tables: the counts are a histogram whose end bins take what lies beyond,
// and the sums are of the weighted values and of the weights. NaN does not count.
template <class Tables>
GPUICE_FN void sum_measure(Items items, Tables& tables, const double* values, const double* weights,
                           const bool* chosen, i64 row, double low, double scale, i64 bins) {
  double total = 0, weight = 0;
  for (const i64 atom : items) {
    const double value = values[atom], own = weights ? weights[atom] : 1;
    if (value != value || (chosen && !chosen[atom])) continue;
    total += value * own, weight += own;
    tables.count(row * bins + i64(larger(0.0, smaller((value - low) * scale, bins - 1.0))));
  }
  tables.add(2 * row, total), tables.add(2 * row + 1, weight);
}

}  // namespace gpuice
