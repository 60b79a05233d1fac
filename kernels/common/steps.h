// Each atom's step from the frame before. gpuice/ops/steps/portable.py has the same in array code.
#pragma once

#include "common/positions.h"

namespace gpuice {

// Laid out as _MOVES in gpuice/ops/steps/fused.py. An item is an atom of a frame of `now`.
struct Moves {
  Positions before, now;  // the frame before the first, and all frames
  const double* flagged;  // null, or the crossings that image flags state
  const bool* by_flags;   // for each frame, whether those count and not the nearest image
  void* steps;            // [frame, axis, atom]
  i64 is_single;

  GPUICE_METHOD i64 atoms() const { return now.atoms_a_frame; }
  GPUICE_METHOD Arrow earlier(i64 item) const {
    return item < atoms() ? before[item] : now[item - atoms()];
  }
  GPUICE_METHOD Arrow crossings(i64 frame, i64 item, const Arrow& fractions) const {
    return flagged && by_flags[frame] ? Arrow::of(flagged, item) : fractions.rounded();
  }
  GPUICE_METHOD void store(i64 frame, i64 item, const Arrow& step) const {
    GPUICE_UNROLL
    for (int k = 0; k < 3; ++k) {
      const i64 place = item + (2 * frame + k) * atoms();
      if (is_single) {
        static_cast<float*>(steps)[place] = float(step[k]);
      } else {
        static_cast<double*>(steps)[place] = step[k];
      }
    }
  }
};

template <class Tables>
GPUICE_FN void add_arrow(Tables& tables, i64 slot, const Arrow& sum) {
  tables.add(slot, sum.x), tables.add(slot + 1, sum.y), tables.add(slot + 2, sum.z);
}

// For each frame, the sums are the mean step by `shares`, and the highest the longest step as a
// share of the cell.
template <class Tables>
GPUICE_FN void take_steps(Items items, Tables& tables, Moves moves, PeriodicCell cell,
                          const double* shares) {
  items.by_frame(moves.atoms(), [&](i64 frame, Items own) {
    Arrow drift = {};
    double longest = 0;
    for (const i64 item : own) {
      const Arrow apart = moves.now[item] - moves.earlier(item);
      const Arrow fractions = cell.to_fractions.of(apart);
      const Arrow crossings = moves.crossings(frame, item, fractions);
      const Arrow step = apart - cell.basis.of(crossings);
      moves.store(frame, item, step);
      drift = drift + step * shares[item - frame * moves.atoms()];
      longest = larger(longest, (fractions - crossings).longest());
    }
    add_arrow(tables, 3 * frame, drift), tables.raise(frame, rising(longest));
  });
}

// From one frame to the next: a row of the table that gpuice/ops/steps/fused.py makes.
struct CellChange {
  Matrix to_fractions_before, to_fractions, unflip, shear, to_stored, carried;
  Arrow corner_before, corner, shift;

  GPUICE_FN const CellChange& of(const double* table, i64 frame) {
    return reinterpret_cast<const CellChange*>(table)[frame];
  }
};

// For each frame, the highest fraction of the frame before along each axis, and minus the lowest.
template <class Tables>
GPUICE_FN void find_extents(Items items, Tables& tables, Moves moves, const double* changes) {
  items.by_frame(moves.atoms(), [&](i64 frame, Items own) {
    const CellChange& change = CellChange::of(changes, frame);
    Extents extents;
    for (const i64 item : own)
      extents.take(change.to_fractions_before.of(moves.earlier(item)) - change.corner_before);
    extents.raise(tables, 6 * frame);
  });
}

// As `take_steps`. After a frame's mean step come the mean fractions of the frame before, which are
// moved into a window, and the middle of that window.
template <class Tables>
GPUICE_FN void take_changing_steps(Items items, Tables& tables, Moves moves, const double* changes,
                                   const u64* extents, Arrow periodic, double own_cell,
                                   const double* shares) {
  items.by_frame(moves.atoms(), [&](i64 frame, Items own) {
    const CellChange& change = CellChange::of(changes, frame);
    const auto middle_of = [&](int k) {
      const double high = from_rising(extents[6 * frame + k]),
                   low = -from_rising(extents[6 * frame + 3 + k]);
      const double middle = (low + high) / 2;
      return high - low < 1.5 && size_of(middle - 0.5) <= 1 ? middle : own_cell;
    };
    const Arrow window = {middle_of(0), middle_of(1), middle_of(2)};
    Arrow drift = {}, centre = {};
    double longest = 0;
    for (const i64 item : own) {
      const Arrow before =
          change.to_fractions_before.of(moves.earlier(item)) - change.corner_before;
      const Arrow off = before - (window - Arrow{0.5, 0.5, 0.5});
      const Arrow away = {round_down(off.x), round_down(off.y), round_down(off.z)};
      const Arrow within = before - away.each_times(periodic);
      const Arrow apart =
          change.to_fractions.of(moves.now[item]) - change.corner - change.unflip.of(before);
      const Arrow unsheared = apart - change.shear.of(change.unflip.of(within));
      const Arrow crossings = moves.crossings(frame, item, unsheared).each_times(periodic);
      const Arrow step =
          change.to_stored.of(apart - crossings) + (change.carried.of(within) + change.shift);
      moves.store(frame, item, step);
      const double share = shares[item - frame * moves.atoms()];
      drift = drift + step * share, centre = centre + within * share;
      longest = larger(longest, (unsheared - crossings).each_times(periodic).longest());
    }
    add_arrow(tables, 9 * frame, drift), add_arrow(tables, 9 * frame + 3, centre);
    if (own.first == frame * moves.atoms()) add_arrow(tables, 9 * frame + 6, window);
    tables.raise(frame, rising(longest));
  });
}

}  // namespace gpuice
