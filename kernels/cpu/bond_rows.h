// Work on bonds that have been found. Each function takes a range of atoms, on the caller's thread.
#pragma once

#include <algorithm>
#include <numeric>
#include <vector>

#include "common/chains.h"

namespace gpuice {

// The last word of `table` counts the atoms that have a bond of no length.
template <int Atoms>
void tally_chains(const BondRows& rows, i32 first, i32 end, i64* table, i64 words,
                  double* moments) {
  for (i32 atom = first; atom < end; ++atom) {
    table[words - 1] += rows.has_empty_bond(atom);
    rows.each_chain<Atoms>(atom, [&](i32 chain, double value) {
      ++table[i64(chain) * rows.rule.bins + rows.bin_of(value)];
      moments[2 * chain] += value, moments[2 * chain + 1] += value * value;
    });
  }
}

// Of an odd number of components, as a degree has, in two chains of sums that run side by side.
inline double dot(const double* a, const double* b, i64 size) {
  double sums[2] = {a[0] * b[0], 0};
  for (i64 c = 1; c + 1 < size; c += 2) {
    for (int k = 0; k < 2; ++k) sums[k] += a[c + k] * b[c + k];
  }
  return sums[0] + sums[1];
}

// Each atom's summed harmonics, and a row of slots whose first `counts` are its partners.
struct HarmonicRows {
  const double* sums;
  const i32* counts;
  const i32* partners;
  i64 components, width;
};

// Row i - first of `out` gets q_lm of atom i plus those of its partners.
inline void add_partners(const HarmonicRows& rows, i64 first, i64 end, double* out) {
  for (i64 atom = first; atom < end; ++atom, out += rows.components) {
    std::fill_n(out, rows.components, 0.0);
    for (i32 slot = -1; slot < rows.counts[atom]; ++slot) {
      const i64 other = slot < 0 ? atom : rows.partners[atom * rows.width + slot];
      const double share = 1.0 / larger(1, rows.counts[other]);
      const double* const sums = rows.sums + other * rows.components;
      for (i64 c = 0; c < rows.components; ++c) out[c] += share * sums[c];
    }
  }
}

// out[slot][i] gets the cosine between q_lm, of one degree, of atom i and of that partner.
// `inverses` are 1 over the length of each atom's sums.
inline void correlate_partners(const HarmonicRows& rows, const double* inverses, i64 first, i64 end,
                               i64 slots, double* out, i64 stride) {
  for (i64 atom = first; atom < end; ++atom) {
    const double* const own = rows.sums + atom * rows.components;
    for (i64 slot = 0; slot < smaller<i64>(slots, rows.counts[atom]); ++slot) {
      const i64 other = rows.partners[atom * rows.width + slot];
      const double product = dot(own, rows.sums + other * rows.components, rows.components);
      out[slot * stride + atom] = product * inverses[atom] * inverses[other];
    }
  }
}

// What gpuice/ops/harmonics/order.py sums, for one frame from the length of each atom's sums.
struct OrderJob {
  const double* lengths;  // [atom, degree]
  const i32* counts;
  const i32* species;
  i32 degrees, bins;
  double* groups;  // [species, bonded atoms or bonds or each q_l]
  i64* histogram;  // [species, degree, bin]
  double* values;  // [atom, degree], or null
};

inline void sum_order(const OrderJob job, i64 first, i64 end) {
  const double nan = __builtin_nan(""), last_bin = job.bins - 1;
  for (i64 after = first; first < end; first = after) {  // a run of one species at a time
    const i32 kind = job.species[first];
    i64 bonded = 0, bonds = 0;
    for (; after < end && job.species[after] == kind; ++after) {
      bonded += job.counts[after] > 0, bonds += job.counts[after];
    }
    double* const group = job.groups + kind * (2 + job.degrees);
    group[0] += bonded, group[1] += bonds;
    for (i32 place = 0; place < job.degrees; ++place) {
      i64* const histogram = job.histogram + (i64(kind) * job.degrees + place) * job.bins;
      double sum = 0;
      for (i64 start = first; start < after; start += 64) {
        const i64 size = smaller<i64>(64, after - start);
        i32 bins[64];  // counted in a loop of their own, so that no load waits for a division
        for (i64 n = 0; n < size; ++n) {
          const i64 count = job.counts[start + n], at = (start + n) * job.degrees + place;
          const double q = job.lengths[at] / larger<i64>(1, count);
          if (job.values) job.values[at] = count ? q : nan;
          sum += q, bins[n] = count && q >= 0 ? i32(smaller(q * job.bins, last_bin)) : -1;
        }
        for (i64 n = 0; n < size; ++n) {
          if (bins[n] >= 0) ++histogram[bins[n]];
        }
      }
      group[2 + place] += sum;
    }
  }
}

// The arrays of gpuice.NeighborList. It comes with `partners` and `vectors` in no order.
struct NeighborList {
  const i64* starts;
  const double* positions;
  const double* inverse;  // of the cell
  i32* partners;
  double* vectors;
  i32* centers;
  i64* shifts;
  double* distances;
};

// Sorts each atom's bonds by distance and then by partner, and fills in the rest.
inline void sort_neighbors(const NeighborList& list, i32 first, i32 end) {
  std::vector<Arrow> arrows;
  std::vector<double> lengths;
  std::vector<i32> partners, order;
  for (i32 atom = first; atom < end; ++atom) {
    const i64 start = list.starts[atom], count = list.starts[atom + 1] - start;
    if (i64(order.size()) < count) {
      arrows.resize(count), lengths.resize(count), partners.resize(count), order.resize(count);
    }
    for (i64 n = 0; n < count; ++n) {
      const double* const from = list.vectors + 3 * (start + n);
      arrows[n] = {from[0], from[1], from[2]}, partners[n] = list.partners[start + n];
      lengths[n] = root(arrows[n].length2());
    }
    // Counting the nearer ones needs no branch. It serves a few, unless two are equally near.
    i64 ranks = 0;
    for (i64 n = 0; n < count && count <= 48; ++n) {
      double rank = 0;
      for (i64 other = 0; other < count; ++other) rank += lengths[other] < lengths[n] ? 1 : 0;
      order[i64(rank)] = i32(n), ranks += i64(rank);
    }
    if (count > 48 || 2 * ranks != count * (count - 1)) {
      std::iota(order.begin(), order.begin() + count, 0);
      std::sort(order.begin(), order.begin() + count, [&](i32 a, i32 b) {
        if (lengths[a] != lengths[b]) return lengths[a] < lengths[b];
        return partners[a] != partners[b] ? partners[a] < partners[b] : a < b;
      });
    }
    const double* const own = list.positions + 3 * i64(atom);
    for (i64 n = 0, to = start; n < count; ++n, ++to) {
      const Arrow& arrow = arrows[order[n]];
      const double* const other = list.positions + 3 * i64(partners[order[n]]);
      const Arrow moved = arrow - Arrow{other[0] - own[0], other[1] - own[1], other[2] - own[2]};
      list.centers[to] = atom, list.partners[to] = partners[order[n]];
      list.distances[to] = lengths[order[n]];
      list.vectors[3 * to] = arrow.x, list.vectors[3 * to + 1] = arrow.y;
      list.vectors[3 * to + 2] = arrow.z;
      for (int k = 0; k < 3; ++k) {
        const double cells = moved.dot({list.inverse[k], list.inverse[3 + k], list.inverse[6 + k]});
        list.shifts[3 * to + k] = i64(cells + __builtin_copysign(0.5, cells));
      }
    }
  }
}

}  // namespace gpuice
