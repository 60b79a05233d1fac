// Vectors in space, and the lattice that they repeat on.
#pragma once

#include "common/base.h"

namespace gpuice {

struct Arrow {
  double x, y, z;
  GPUICE_METHOD Arrow operator+(const Arrow& b) const { return {x + b.x, y + b.y, z + b.z}; }
  GPUICE_METHOD Arrow operator-(const Arrow& b) const { return {x - b.x, y - b.y, z - b.z}; }
  GPUICE_METHOD Arrow operator-() const { return {-x, -y, -z}; }
  GPUICE_METHOD Arrow operator*(double factor) const {
    return {x * factor, y * factor, z * factor};
  }
  GPUICE_METHOD double dot(const Arrow& b) const { return x * b.x + y * b.y + z * b.z; }
  GPUICE_METHOD Arrow cross(const Arrow& b) const {
    return {y * b.z - z * b.y, z * b.x - x * b.z, x * b.y - y * b.x};
  }
  GPUICE_METHOD double length2() const { return dot(*this); }
  GPUICE_METHOD Arrow each_times(const Arrow& b) const { return {x * b.x, y * b.y, z * b.z}; }
  GPUICE_METHOD Arrow rounded() const { return {round_even(x), round_even(y), round_even(z)}; }
  // The largest size of a component.
  GPUICE_METHOD double longest() const {
    return larger(size_of(x), larger(size_of(y), size_of(z)));
  }
  // `k` should be known to the compiler.
  GPUICE_METHOD double operator[](int k) const { return k == 0 ? x : k == 1 ? y : z; }

  // Row `row` of an array of (rows, 3).
  GPUICE_FN Arrow of(const double* rows, i64 row) {
    return {rows[3 * row], rows[3 * row + 1], rows[3 * row + 2]};
  }
  GPUICE_METHOD void store(double* rows, i64 row) const {
    rows[3 * row] = x, rows[3 * row + 1] = y, rows[3 * row + 2] = z;
  }
};

struct Matrix {
  Arrow rows[3];
  // `vector @ matrix`, as NumPy writes it.
  GPUICE_METHOD Arrow of(const Arrow& vector) const {
    return rows[0] * vector.x + rows[1] * vector.y + rows[2] * vector.z;
  }
};

// Laid out as `periodic_cell` in gpuice/ops/fused.py has it.
struct PeriodicCell {
  Matrix basis;
  Matrix to_fractions;  // with a column of zeros for an open axis

  // Less whole cell vectors. That is the shortest, if it is below half the cell's width.
  GPUICE_METHOD Arrow shortest(const Arrow& vector) const {
    return vector - basis.of(to_fractions.of(vector).rounded());
  }
};

}  // namespace gpuice
