// Sums the harmonics of one degree over each atom's bonds. It is apart from the search, where the
// threads of a warp find their bonds at different times and so would wait for each other.
#include "common/harmonics.h"
#include "cuda/bond_list.h"

namespace gpuice {

template <class Real>
GPUICE_FN Bond<Real> bond_to(const Centre& centre, const LocalAtom& own, const Neighbor& other) {
  if constexpr (sizeof(Real) == 4) {
    const LocalAtom offset = centre.rough_offset(own, centre.row_of(other), centre.image_of(other));
    const Bond<float> bond = centre.rough(offset, other.atom);
    if (bond.length2() > centre.search.short2) return bond;
  }
  const Bond<double> bond = centre.exact(other);
  return {Real(bond.x), Real(bond.y), Real(bond.z)};
}

// A thread sums one centre's in registers. They then pass through shared memory, so that the block
// writes each atom's row of `sums`, from `first_component` on, as consecutive words.
template <class Real, int Degree>
__global__ void __launch_bounds__(kNeighborThreads, 2)
    sum_harmonics(Grid grid, NeighborSearch search, Sizes sizes, const double* positions,
                  const float* locals, const i64* keys, const i32* stencil, const i32* order,
                  const i32* centres, const u64* listed, const i64* slice_starts, const i32* table,
                  const i32* lengths, i32 first_component, i32 components, double* sums) {
  constexpr int kOwn = 2 * Degree + 1;
  i32* const rows = reinterpret_cast<i32*>(shared_memory);  // -1: nothing to write
  Real* const staged = reinterpret_cast<Real*>(rows + kNeighborThreads);
  const i32 place = i32(thread_number()),
            atom = centre_at(thread_number(), search, centres, listed);
  i32 row = -1;
  if (atom >= 0) {
    const Centre centre = {grid,   search,  sizes.atoms, positions,
                           locals, stencil, atom,        find_home(grid, keys[atom], keys[atom])};
    const LocalAtom own = sizeof(Real) == 4 ? centre.local(atom) : LocalAtom{};
    const Slots slots(search, slice_starts, place);
    const i32 length = smaller(lengths[place], slots.room);
    Real total[kOwn] = {};
    for (i32 slot = 0; slot < length; ++slot) {
      const Neighbor other = reinterpret_cast<const Neighbor*>(table)[slots[slot]];
      const Bond<Real> bond = bond_to<Real>(centre, own, other);
      const Real inverse = inverse_root(bond.length2());
      add_harmonics<Degree, Real>(bond.x * inverse, bond.y * inverse, bond.z * inverse, Real(1),
                                  total);
    }
    GPUICE_UNROLL
    for (int c = 0; c < kOwn; ++c) staged[threadIdx.x * kOwn + c] = total[c];
    row = search.first_atom + order[atom];
  }
  rows[threadIdx.x] = row;
  __syncthreads();  // every thread's sums are staged
  for (i32 word = threadIdx.x; word < kNeighborThreads * kOwn; word += kNeighborThreads) {
    const i64 to = rows[word / kOwn];
    if (to >= 0) sums[to * components + first_component + word % kOwn] = staged[word];
  }
}

}  // namespace gpuice
