// One thread finds one atom's neighbours and sums their harmonics. Atoms are sorted in space, so
// the threads of a warp read nearly the same candidates. See gpuice/ops/neighbors/cuda.py.
#include "common/harmonics.h"
#include "common/pair.h"
#include "cuda/cell_index.h"

namespace gpuice {

constexpr int kNeighborThreads = 256;

struct Bond {
  double vector[3], distance2;
  i32 atom;
};

__global__ void __launch_bounds__(kNeighborThreads, 1)
    find_neighbors(Grid grid, NeighborRule rule, i32 centres, const i64* sorted_centres,
                   Sizes sizes, const double* positions, const i32* species, const i64* keys,
                   const i32* cell_starts, const i32* stencil, const i64* order,
                   const double* cutoffs2, const double* table, const i64* starts, i32* counts,
                   double* sums, i32* partners, double* vectors) {
  if (thread_number() >= centres) return;
  const i64 centre = sorted_centres[thread_number()], own = order[centre], stride = sizes.atoms;
  const CellIndex index = cell_index(sizes, keys, cell_starts);
  const Home home = find_home(grid, keys[centre], keys[centre]);

  // Calls visit(bond, number) for each neighbour within the cutoff, always in the same order.
  const auto each = [&](auto visit) {
    i64 number = 0;
    for (i64 row = 0; row < sizes.stencil_rows; ++row) {
      const i32* entry = stencil + 4 * row;
      const Run run = find_run(grid, index, home, {entry[0], entry[1], entry[2], entry[3]});
      for (i64 place = run.begin; place < run.end; ++place) {
        const i64 image = floor_div<i64>(place, run.count);
        Bond bond;
        bond.atom = run.first + i32(place - image * run.count);
        GPUICE_UNROLL
        for (int k = 0; k < 3; ++k) {
          bond.vector[k] = positions[k * stride + bond.atom] +
                           image_offset(grid, run, image, positions[k * stride + centre], k);
        }
        bond.distance2 = norm2(bond.vector[0], bond.vector[1], bond.vector[2]);
        if (bond.atom == centre && bond.distance2 == 0) continue;
        if (bond.distance2 < cutoffs2[species[centre] * rule.species + species[bond.atom]])
          visit(bond, number++);
      }
    }
  };

  i64 taken = 0;
  const auto take = [&](const Bond& bond, i64) {
    ++counts[own * rule.species + species[bond.atom]];
    if ((rule.partners || rule.vectors) && starts[own] + taken < starts[own + 1]) {
      const i64 slot = starts[own] + taken++;
      if (rule.partners) partners[slot] = rule.first_atom + i32(order[bond.atom]);
      GPUICE_UNROLL
      for (int k = 0; k < 3; ++k) {
        if (rule.vectors) vectors[3 * slot + k] = bond.vector[k];
      }
    }
    const double inverse = 1 / root(bond.distance2);
    harmonics(table, rule.max_degree, bond.vector[0] * inverse, bond.vector[1] * inverse,
              bond.vector[2] * inverse, 1.0, [&](i32 component, double value) {
                sums[own * rule.components + component] += value;
              });
  };
  if (!rule.nearest) return each(take);

  // One pass for each neighbour finds the next by (distance, number), so no list is held. The
  // passes share one copy of the arithmetic, and so round alike.
  double last_distance2 = -1;
  i64 last_number = 0;
#pragma unroll 1
  for (i32 rank = 0; rank < rule.nearest; ++rank) {
    Bond best = {{}, 1e300, 0};
    i64 best_number = 0, within = 0;
    each([&](const Bond& bond, i64 number) {
      ++within;
      const bool later = bond.distance2 > last_distance2 ||
                         (bond.distance2 == last_distance2 && number > last_number);
      if (later && bond.distance2 < best.distance2) best = bond, best_number = number;
    });
    if (within < rule.nearest) return;
    take(best, 0);
    last_distance2 = best.distance2, last_number = best_number;
  }
}

}  // namespace gpuice
