// Real spherical harmonics of a unit vector, by recurrence: no angle is ever formed.
// gpuice/ops/harmonics/portable.py makes the table and explains the order of the components.
#pragma once

#include "common/base.h"

namespace gpuice {

constexpr i32 kMaxComponents = 21 * 21;  // of all degrees to 20

// Laid out as NEIGHBOR_DTYPE in gpuice/ops/neighbors/job.py.
struct NeighborRule {
  i32 species;
  i32 nearest;     // take this many of the neighbours, or none if there are fewer; 0: take all
  i32 max_degree;  // -1: no harmonics
  i32 components;
  i32 partners, vectors;  // whether to write these lists
  i32 first_atom;         // the number under which the first atom is listed as a partner
};

// Calls add(component, value) for each wanted harmonic, times `weight`. The table has a row
// (a, b, component or -1) for each m and each l >= m. `Value` is a double or a SIMD vector.
template <class Value, class Add>
GPUICE_FN void harmonics(const double* table, i32 max_degree, Value x, Value y, Value z,
                         Value weight, Add add) {
  Value real = weight, imaginary = {};  // of (x + iy)^m
  for (i32 m = 0; m <= max_degree; ++m) {
    Value before = {}, legendre = Value{} + table[0];
    for (i32 l = m; l <= max_degree; ++l, table += 3) {
      if (l > m) {
        const Value next = table[0] * z * legendre - table[1] * before;
        before = legendre;
        legendre = next;
      }
      if (table[2] < 0) continue;
      add(i32(table[2]), legendre * real);
      if (m) add(i32(table[2]) + 1, legendre * imaginary);
    }
    const Value turned = real * x - imaginary * y;
    imaginary = real * y + imaginary * x;
    real = turned;
  }
}

}  // namespace gpuice
