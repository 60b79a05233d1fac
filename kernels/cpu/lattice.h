// Short vectors of a lattice's superlattices, as in gpuice/geometry/lattice.py.
#pragma once

#include <cmath>
#include <utility>

#include "common/integer.h"

namespace gpuice {

constexpr double kRounding = 1e-9;  // lengths that differ by less than this share are equal

struct Point {
  double x, y, z;
};

inline Point operator+(const Point& a, const Point& b) { return {a.x + b.x, a.y + b.y, a.z + b.z}; }
inline Point operator-(const Point& a, const Point& b) { return {a.x - b.x, a.y - b.y, a.z - b.z}; }
inline Point operator*(double n, const Point& a) { return {n * a.x, n * a.y, n * a.z}; }
inline double dot(const Point& a, const Point& b) { return a.x * b.x + a.y * b.y + a.z * b.z; }
inline double norm2(const Point& a) { return dot(a, a); }
inline double norm(const Point& a) { return std::sqrt(dot(a, a)); }
inline Point cross(const Point& a, const Point& b) {
  return {a.y * b.z - a.z * b.y, a.z * b.x - a.x * b.z, a.x * b.y - a.y * b.x};
}

// These avoid the library calls that std::floor and its kin are without SSE 4.
inline i64 whole_below(double x) { return i64(x) - (double(i64(x)) > x); }
inline i64 whole_above(double x) { return -whole_below(-x); }
inline i64 whole_nearest(double x) { return whole_below(x + 0.5); }

struct Lattice {
  Point row[3];

  Point at(const WholeVector& v) const {
    return double(v[0]) * row[0] + double(v[1]) * row[1] + double(v[2]) * row[2];
  }
  Lattice times(const WholeMatrix& m) const { return {{at(m[0]), at(m[1]), at(m[2])}}; }
  double volume() const { return std::abs(dot(row[0], cross(row[1], row[2]))); }

  // Without the 2π.
  Lattice reciprocal() const {
    const double scale = 1 / dot(row[0], cross(row[1], row[2]));
    return {{scale * cross(row[1], row[2]), scale * cross(row[2], row[0]),
             scale * cross(row[0], row[1])}};
  }
};

// Minkowski's reduction of `basis`, shortest row first. Returns that row's length; or 0, leaving
// the work undone, as soon as a vector is below `shortest`.
inline double reduce_basis(WholeMatrix& basis, const Lattice& lattice, double shortest = 0) {
  Point x[3];
  double norms2[3];
  for (int k = 0; k < 3; ++k) norms2[k] = norm2(x[k] = lattice.at(basis[k]));
  const auto shortens = [&](int k, const WholeVector& trial) {
    const Point place = lattice.at(trial);
    if (norm2(place) >= norms2[k] * (1 - 1e-12)) return false;
    basis[k] = trial, x[k] = place, norms2[k] = norm2(place);
    return true;
  };
  while (true) {
    for (int k : {0, 1, 0}) {
      if (norms2[k + 1] >= norms2[k]) continue;
      std::swap(basis[k], basis[k + 1]), std::swap(x[k], x[k + 1]);
      std::swap(norms2[k], norms2[k + 1]);
    }
    if (norms2[0] < shortest * shortest) return 0;
    const double lean2 = dot(x[1], x[0]) / norms2[0], lean3 = dot(x[2], x[0]) / norms2[0];
    if (std::abs(lean2) > 0.5 && shortens(1, basis[1] - whole_nearest(lean2) * basis[0])) continue;
    // The point of the first two rows' plane that is nearest to the third is in one of two rows.
    const Point upright = x[1] - lean2 * x[0];
    const double height2 = norm2(upright), row = dot(x[2], upright) / height2;
    i64 rows[2], places[2];
    double misses[2];
    for (int n = 0; n < 2; ++n) {
      rows[n] = whole_below(row) + n;
      const double along = lean3 - rows[n] * lean2;
      places[n] = whole_nearest(along);
      misses[n] = (row - rows[n]) * (row - rows[n]) * height2 +
                  (along - places[n]) * (along - places[n]) * norms2[0];
    }
    const int n = misses[1] < misses[0];
    if (!shortens(2, basis[2] - places[n] * basis[0] - rows[n] * basis[1])) {
      return std::sqrt(norms2[0]);
    }
  }
}

// The one reduced basis that does not depend on how `reduced` was reached: see `canonical_bases`
// in gpuice/geometry/lattice.py. With two `dimensions` the third row stays.
inline WholeMatrix canonical_basis(const WholeMatrix& reduced, const Lattice& lattice,
                                   int dimensions = 3) {
  static constexpr WholeVector kSums[13] = {{{1, 0, 0}},  {{0, 1, 0}}, {{1, 1, 0}},  {{1, -1, 0}},
                                            {{0, 0, 1}},  {{1, 0, 1}}, {{1, 0, -1}}, {{0, 1, 1}},
                                            {{0, 1, -1}}, {{1, 1, 1}}, {{1, 1, -1}}, {{1, -1, 1}},
                                            {{1, -1, -1}}};
  WholeVector vectors[13];
  double norms2[13];
  for (int n = 0; n < 13; ++n) {
    vectors[n] = kSums[n] * reduced;
    if (vectors[n] < WholeVector{}) vectors[n] = -1 * vectors[n];
    norms2[n] = norm2(lattice.at(vectors[n]));
  }
  const int count = dimensions == 3 ? 13 : 4;
  const auto shortest_that = [&](auto fits) {
    double least = INFINITY;
    for (int n = 0; n < count; ++n) {
      if (norms2[n] < least && fits(kSums[n])) least = norms2[n];
    }
    int chosen = -1;
    for (int n = 0; n < count; ++n) {
      if (norms2[n] > least * (1 + kRounding) || !fits(kSums[n])) continue;
      if (chosen < 0 || vectors[chosen] < vectors[n]) chosen = n;
    }
    return chosen;
  };
  const int a = shortest_that([](const WholeVector&) { return true; });
  const int b =
      shortest_that([&](const WholeVector& v) { return common_divisor(cross(kSums[a], v)) == 1; });
  const WholeVector normal = cross(kSums[a], kSums[b]);
  const auto completes = [&](const WholeVector& v) { return absolute(dot(normal, v)) == 1; };
  return {{vectors[a], vectors[b], vectors[dimensions == 3 ? shortest_that(completes) : 4]}};
}

}  // namespace gpuice
