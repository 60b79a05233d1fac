// Builds the cell list, with a sort in between: see gpuice/ops/cell_list/cuda.py.
#include "common/positions.h"
#include "cuda/cell_index.h"

namespace gpuice {

// A cell of more atoms would take too long to put in order by counting.
constexpr i32 kCrowded = 512;

// `counts` are those of the keys, unless it is null.
__global__ void locate(Grid grid, Sizes sizes, Positions positions, const i32* species,
                       double* wrapped, i64* keys, i32* counts) {
  if (thread_number() >= sizes.atoms) return;
  const i32 atom = i32(thread_number()), frame = atom / sizes.atoms_a_frame;
  Arrow given;
  const bool is_sound = positions.read(atom, given);
  double position[3] = {given.x, given.y, given.z};
  i64 cell = wrap_and_locate(grid, position);
  // A frame of NaN is refused later. In one cell, it would first take quadratic time.
  if (!is_sound) cell = atom % cells_of(grid);
  const i32 kind = sizes.apart > 1 ? species[atom - frame * sizes.atoms_a_frame] : 0;
  keys[atom] = (i64(kind) * sizes.frames + frame) * cells_of(grid) + cell;
  if (counts) fetch_add(counts + keys[atom], 1);
  Arrow{position[0], position[1], position[2]}.store(wrapped, atom);
}

GPUICE_FN LocalAtom from_its_corner(const Grid& grid, i64 key, const Arrow& position) {
  const Home home = find_home(grid, key, key);
  const double a = double(home.a) / grid.shape[0] + grid.low[0];
  const double b = double(home.b) / grid.shape[1] + grid.low[1];
  const double c = double(home.low) / grid.shape[2] + grid.low[2];
  const auto along = [&](int k) {
    return float(position[k] - (a * grid.cell[0][k] + b * grid.cell[1][k] + c * grid.cell[2][k]));
  };
  return {along(0), along(1), along(2), float(home.low)};
}

// `placed` has the atoms by key. With `cell_starts`, those of a cell are in no order, and each
// finds its place by counting the lower ones: so no rounding depends on the order of atomics.
// `positions` and `labels` have a row for each axis, and for the species and any molecules.
__global__ void gather_sorted(Grid grid, Sizes sizes, const i32* placed, const i32* cell_starts,
                              const i64* given_keys, const double* wrapped, const i32* species,
                              const i32* molecules, double* positions, i32* labels, i64* keys,
                              i32* order, float* locals, u64* is_crowded) {
  if (thread_number() >= sizes.atoms) return;
  i32 place = i32(thread_number());
  const i32 atom = placed[place];
  const i64 key = given_keys[atom];
  if (cell_starts) {
    const i32 first = cell_starts[key], end = cell_starts[key + 1];
    if (end - first > kCrowded) {
      poke(is_crowded, u64(1));
    } else {
      place = first;
      for (i32 other = first; other < end; ++other) place += placed[other] < atom;
    }
  }
  const Arrow position = Arrow::of(wrapped, atom);
  GPUICE_UNROLL
  for (int k = 0; k < 3; ++k) positions[k * i64(sizes.atoms) + place] = position[k];
  labels[place] = species[atom % sizes.atoms_a_frame];
  if (molecules) labels[i64(sizes.atoms) + place] = molecules[atom % sizes.atoms_a_frame];
  keys[place] = key, order[place] = atom;
  if (locals) reinterpret_cast<LocalAtom*>(locals)[place] = from_its_corner(grid, key, position);
}

// Lists each group's first atom and its end, in no order. Those of a species start where its atoms
// do. `tallies` gets their number for each species, and then the pairs that all will measure.
__global__ void list_groups(Grid grid, Sizes sizes, const i64* keys, const i32* cell_starts,
                            const i32* stencil, i32* groups, u64* tallies) {
  if (thread_number() >= sizes.atoms) return;
  const Candidates candidates = {grid, sizes, {keys, cell_starts, sizes.atoms}, stencil};
  const i32 first = i32(thread_number()), along = i32(keys[first] % grid.shape[2]);
  const i32 low = along - along % grid.group_span;
  const i64 column = keys[first] - along;
  if ((first - first_atom(candidates.index, column + low)) % grid.group_size) return;
  const i64 beyond = column + smaller(low + grid.group_span, grid.shape[2]);
  const i32 end = first + smaller(grid.group_size, first_atom(candidates.index, beyond) - first);
  const i32 own = i32(keys[first] / (sizes.frames * cells_of(grid)));
  const i64 place = candidates.first_of(own) + i64(atomicAdd(tallies + own, u64(1)));
  groups[2 * place] = first, groups[2 * place + 1] = end;
  i64 met = 0;
  for (i32 other = 0; other < sizes.apart; ++other) {
    for (i32 row = 0; row < candidates.rows(); ++row) {
      const Run run = candidates.run(first, end, own, other, row);
      met += run.end - run.begin;
    }
  }
  atomicAdd(tallies + sizes.apart, u64(met * (end - first)));
}

}  // namespace gpuice
