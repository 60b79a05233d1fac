// What follows from each atom's summed harmonics. gpuice/ops/harmonics describes each work.
#pragma once

#include "common/rows.h"

namespace gpuice {

// Of an odd number of components, as a degree has, in two chains of sums that run side by side.
GPUICE_FN double dot(const double* a, const double* b, i64 size) {
  double even = a[0] * b[0], odd = 0;
  for (i64 c = 1; c + 1 < size; c += 2) odd += a[c] * b[c], even += a[c + 1] * b[c + 1];
  return even + odd;
}

// `shells` gets each atom's q_lm plus those of its partners.
template <class Tables>
GPUICE_FN void add_partners(Items items, Tables&, Rows rows, const double* sums, i64 components,
                            double* shells) {
  constexpr int kHeld = 12;  // components at a time, in registers
  for (const i64 atom : items) {
    for (i64 first = 0; first < components; first += kHeld) {
      const i64 left = components - first;
      double total[kHeld] = {};
      const auto add = [&](i64 other) {
        const double share = 1.0 / larger(1, rows.counts[other]);
        const double* const own = sums + other * components + first;
        GPUICE_UNROLL
        for (int c = 0; c < kHeld; ++c) total[c] += c < left ? share * own[c] : 0;
      };
      add(atom);
      for (const i64 bond : rows.bonds_of(atom)) add(rows.partners[bond]);
      GPUICE_UNROLL
      for (int c = 0; c < kHeld; ++c) {
        if (c < left) shells[atom * components + first + c] = total[c];
      }
    }
  }
}

// `cosines` is [slot, atom], for harmonics of one degree.
template <class Tables>
GPUICE_FN void correlate_partners(Items items, Tables&, Rows rows, const double* sums,
                                  i64 components, i64 atoms, i64 slots, double* cosines) {
  for (const i64 atom : items) {
    const double* const own = sums + atom * components;
    const double own2 = dot(own, own, components);
    i64 slot = 0;
    for (const i64 bond : rows.bonds_of(atom)) {
      const double* const other = sums + rows.partners[bond] * components;
      const double lengths = root(own2 * dot(other, other, components));
      cosines[slot++ * atoms + atom] = dot(own, other, components) / larger(1e-300, lengths);
    }
    for (; slot < slots; ++slot) cosines[slot * atoms + atom] = 0;
  }
}

// Laid out as _RULE in gpuice/ops/harmonics/fused_order.py.
struct OrderRule {
  double noise;
  i32 atoms_a_frame, species, environments, degrees, components, bins, has_w;
};

// Each degree has a row of `plan`: its first component, their number, its first term of w_l, and
// the end of those. A term is three components and a weight. An environment is a centre's species
// and the neighbours of each species, or -1 for any number.
//
// Without `harmonics`, `lengths` has those of each degree, and no harmonics are summed. `shells`,
// `chosen` and `values` may be null.
template <class Tables>
GPUICE_FN void sum_order(Items items, Tables& tables, OrderRule rule, const i32* species,
                         const i32* by_species, const double* harmonics, const double* shells,
                         const double* lengths, const bool* chosen, const i32* plan,
                         const i32* terms, const double* weights, const i32* environments,
                         double* values) {
  const i32 of_degrees = rule.degrees * (1 + rule.has_w);
  const i32 columns = 2 + of_degrees + (harmonics ? rule.components : 0);
  items.by_frame(rule.atoms_a_frame, [&](i64 frame, Items atoms) {
    for (const i64 atom : atoms) {
      const i32 kind = species[atom - frame * rule.atoms_a_frame];
      const i32* const neighbors = by_species + atom * rule.species;
      i32 bonds = 0;
      for (i32 other = 0; other < rule.species; ++other) bonds += neighbors[other];
      if (!bonds || (chosen && !chosen[atom])) {
        for (i32 n = 0; n < of_degrees && values; ++n)
          values[atom * of_degrees + n] = not_a_number();
        continue;
      }
      const i64 first_group = frame * (rule.species + rule.environments);
      const auto each_group = [&](auto add) {
        add((first_group + kind) * columns);
        for (i32 group = 0; group < rule.environments; ++group) {
          const i32* const wanted = environments + group * (1 + rule.species);
          bool fits = wanted[0] == kind;
          for (i32 other = 0; other < rule.species; ++other)
            fits &= wanted[1 + other] < 0 || wanted[1 + other] == neighbors[other];
          if (fits) add((first_group + rule.species + group) * columns);
        }
      };
      const auto note = [&](i32 place, double value) {
        each_group([&](i64 row) { tables.add(row + 2 + place, value); });
        if (values) values[atom * of_degrees + place] = value;
      };
      each_group([&](i64 row) {
        tables.add(row, 1), tables.add(row + 1, bonds);
        for (i32 c = 0; c < rule.components && harmonics; ++c)
          tables.add(row + 2 + of_degrees + c, harmonics[atom * rule.components + c]);
      });
      const double share = 1.0 / (bonds + (shells != nullptr));
      for (i32 place = 0; place < rule.degrees; ++place) {
        const i32* const own = plan + 4 * place;
        const double* const q_lm =
            harmonics ? (shells ? shells : harmonics) + atom * rule.components + own[0] : nullptr;
        const double length =
            q_lm ? root(dot(q_lm, q_lm, own[1])) : lengths[atom * rule.degrees + place];
        const double q = length * share;
        note(place, q);
        // The NaN of a bond that has no length is in no bin.
        const i32 row = (kind * rule.degrees + place) * rule.bins;
        if (q >= 0) tables.count(row + i32(smaller(q * rule.bins, rule.bins - 1.0)));
        if (!rule.has_w) continue;
        double w = 0;
        for (i32 n = own[2]; n < own[3]; ++n)
          w += weights[n] * q_lm[terms[3 * n]] * q_lm[terms[3 * n + 1]] * q_lm[terms[3 * n + 2]];
        note(rule.degrees + place, length < rule.noise ? 0 : w / (length * length * length));
      }
    }
  });
}

}  // namespace gpuice
