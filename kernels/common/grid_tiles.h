// The tiles of the grid over which cuda/spread.cu spreads atoms, and the key that sorts by them.
#pragma once

#include "common/fractions.h"

namespace gpuice {

constexpr int kTile = 16;  // points along each axis; the last tile of an axis may have fewer

// Laid out as _TILED_GRID in gpuice/ops/modes/cuda_blocks.py.
struct TiledGrid {
  i32 size[3];
  // Where tiles are few, each has several keys, so that not all atoms count at the same word.
  i32 keys_a_tile;

  GPUICE_METHOD i32 tiles(int axis) const { return (size[axis] + kTile - 1) / kTile; }
  GPUICE_METHOD i32 first_key(i32 kind, i32 x, i32 y, i32 z) const {
    return (((kind * tiles(0) + x) * tiles(1) + y) * tiles(2) + z) * keys_a_tile;
  }
};

// The items are the atoms of one frame. Each belongs to the tile of the first point it reaches.
template <class Tables>
GPUICE_FN void find_tiles(Items items, Tables&, Fractions atoms, i64 frame, const i32* species,
                          TiledGrid grid, double* fractions, i64* keys, i32* counts) {
  for (const i64 atom : items) {
    const Arrow own = wrapped_fractions(atoms.of(frame, atom));
    own.store(fractions, atom);
    const auto tile = [&](int axis) { return i32(own[axis] * grid.size[axis]) / kTile; };
    const i32 first = grid.first_key(species[atom], tile(0), tile(1), tile(2));
    const i32 key = first + i32(atom) % grid.keys_a_tile;
    keys[atom] = key;
    fetch_add(counts + key, 1);
  }
}

}  // namespace gpuice
