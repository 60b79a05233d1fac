// Exact arithmetic of whole vectors and 3x3 matrices, for folding k-point grids and searching them.
#pragma once

#include "common/base.h"

namespace gpuice {

struct WholeVector {
  i64 at[3];
  GPUICE_METHOD i64& operator[](int k) { return at[k]; }
  GPUICE_METHOD i64 operator[](int k) const { return at[k]; }
};

struct WholeMatrix {
  WholeVector row[3];
  GPUICE_METHOD WholeVector& operator[](int k) { return row[k]; }
  GPUICE_METHOD const WholeVector& operator[](int k) const { return row[k]; }
};

// x mod n, from 0, for |x| < 2^62 and |x| / n < 2^40. `inverse` is 1 / n. Dividing integers is
// several times slower.
GPUICE_FN i64 modulo(i64 x, i64 n, double inverse) {
  const i64 rest = x - i64(double(x) * inverse) * n;
  return rest < 0 ? rest + n : rest >= n ? rest - n : rest;
}

GPUICE_FN i64 absolute(i64 x) { return x < 0 ? -x : x; }

GPUICE_FN i64 common_divisor(i64 a, i64 b) {
  for (a = absolute(a), b = absolute(b); b;) {
    const i64 rest = a % b;
    a = b, b = rest;
  }
  return a;
}

GPUICE_FN i64 common_divisor(const WholeVector& v) {
  return common_divisor(common_divisor(v[0], v[1]), v[2]);
}

GPUICE_FN WholeVector operator+(const WholeVector& a, const WholeVector& b) {
  return {{a[0] + b[0], a[1] + b[1], a[2] + b[2]}};
}

GPUICE_FN WholeVector operator-(const WholeVector& a, const WholeVector& b) {
  return {{a[0] - b[0], a[1] - b[1], a[2] - b[2]}};
}

GPUICE_FN WholeVector operator*(i64 n, const WholeVector& v) {
  return {{n * v[0], n * v[1], n * v[2]}};
}

GPUICE_FN bool operator==(const WholeVector& a, const WholeVector& b) {
  return a[0] == b[0] && a[1] == b[1] && a[2] == b[2];
}

// In the order of a dictionary.
GPUICE_FN bool operator<(const WholeVector& a, const WholeVector& b) {
  return a[0] != b[0] ? a[0] < b[0] : a[1] != b[1] ? a[1] < b[1] : a[2] < b[2];
}

GPUICE_FN i64 dot(const WholeVector& a, const WholeVector& b) {
  return a[0] * b[0] + a[1] * b[1] + a[2] * b[2];
}

GPUICE_FN WholeVector cross(const WholeVector& a, const WholeVector& b) {
  return {{a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]}};
}

// A row times a matrix.
GPUICE_FN WholeVector operator*(const WholeVector& v, const WholeMatrix& m) {
  return v[0] * m[0] + v[1] * m[1] + v[2] * m[2];
}

// A matrix times a column.
GPUICE_FN WholeVector operator*(const WholeMatrix& m, const WholeVector& v) {
  return {{dot(m[0], v), dot(m[1], v), dot(m[2], v)}};
}

GPUICE_FN WholeMatrix operator*(const WholeMatrix& a, const WholeMatrix& b) {
  return {{a[0] * b, a[1] * b, a[2] * b}};
}

GPUICE_FN WholeMatrix operator*(i64 n, const WholeMatrix& m) {
  return {{n * m[0], n * m[1], n * m[2]}};
}

GPUICE_FN WholeMatrix operator-(const WholeMatrix& a, const WholeMatrix& b) {
  return {{a[0] - b[0], a[1] - b[1], a[2] - b[2]}};
}

GPUICE_FN bool operator==(const WholeMatrix& a, const WholeMatrix& b) {
  return a[0] == b[0] && a[1] == b[1] && a[2] == b[2];
}

GPUICE_FN WholeMatrix diagonal_matrix(const WholeVector& v) {
  return {{{{v[0], 0, 0}}, {{0, v[1], 0}}, {{0, 0, v[2]}}}};
}

GPUICE_FN WholeMatrix identity_matrix() { return diagonal_matrix({{1, 1, 1}}); }

GPUICE_FN WholeMatrix transposed(const WholeMatrix& m) {
  return {{{{m[0][0], m[1][0], m[2][0]}},
           {{m[0][1], m[1][1], m[2][1]}},
           {{m[0][2], m[1][2], m[2][2]}}}};
}

GPUICE_FN i64 trace(const WholeMatrix& m) { return m[0][0] + m[1][1] + m[2][2]; }

GPUICE_FN i64 determinant(const WholeMatrix& m) { return dot(m[0], cross(m[1], m[2])); }

// The inverse times the determinant.
GPUICE_FN WholeMatrix adjugate(const WholeMatrix& m) {
  return transposed({{cross(m[1], m[2]), cross(m[2], m[0]), cross(m[0], m[1])}});
}

// Of a matrix whose determinant is 1 or -1.
GPUICE_FN WholeMatrix unimodular_inverse(const WholeMatrix& m) {
  return determinant(m) * adjugate(m);
}

}  // namespace gpuice
