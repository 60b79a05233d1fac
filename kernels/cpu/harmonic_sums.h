// Sums the harmonics of bonds with one atom in each SIMD lane, so no sum crosses lanes.
#pragma once

#include "cpu/bonds.h"
#include "cpu/simd.h"

namespace gpuice {
namespace {

class HarmonicSums {
  using Reals = Vector<double>;
  static constexpr int kLanes = kVectorBytes / sizeof(double);

 public:
  explicit HarmonicSums(const BondJob& job) : job_(job), rule_(job.rule) {}

  // Takes an atom's bonds, a buffer for each axis. False if memory ran out.
  bool add(i64 atom, i32 species, i64 count, const Buffer<double>* bond) {
    if (count > room_ && !grow(count)) return false;
    const int lane = lanes_++;
    const double *const x = bond[0].data, *const y = bond[1].data, *const z = bond[2].data;
    double* to = &bonds_[lane];
    for (i64 n = 0; n < count; ++n, to += 4 * kLanes)
      to[0] = x[n], to[kLanes] = y[n], to[2 * kLanes] = z[n];
    counts_[lane] = double(count), species_[lane] = species, atoms_[lane] = atom;
    depth_ = larger(depth_, count);
    if (lanes_ == kLanes) flush();
    return true;
  }

  // Each task has totals of its own, so that their sum does not depend on which thread took it.
  void end_task(i64 task) {
    flush();
    const i64 size = job_.totals ? rule_.species * rule_.components : 0;
    for (i64 n = 0; n < size && room_; ++n) {
      job_.totals[task * size + n] = total(load<Reals>(&totals_[n * kLanes]));
      store(&totals_[n * kLanes], Reals{});
    }
  }

 private:
  bool grow(i64 count) {
    const i64 totals = job_.totals ? i64(rule_.species) * rule_.components * kLanes : 1;
    if (!bonds_.resize(8 * kLanes * count) || !totals_.resize(totals)) return false;
    for (i64 n = 4 * kLanes * room_; n < 8 * kLanes * count; ++n) bonds_[n] = 0;
    for (i64 n = 0; n < totals && !room_; ++n) totals_[n] = 0;
    room_ = 2 * count;
    return true;
  }

  // Part k of bond n in each lane: x, y, z, and a weight of 1 or 0.
  double* part(i64 n, int k) const { return &bonds_[(4 * n + k) * kLanes]; }

  void flush() {
    if (!lanes_) return;
    for (int lane = lanes_; lane < kLanes; ++lane) counts_[lane] = 0;
    const Reals counts = load<Reals>(counts_);
    for (i64 n = 0; n < depth_; ++n) {
      const Reals weight = counts > double(n) ? Reals{} + 1 : Reals{};
      Reals bond[3];
      for (int k = 0; k < 3; ++k) bond[k] = weight > 0 ? load<Reals>(part(n, k)) : Reals{};
      const Reals inverse = weight / roots(norm2(bond[0], bond[1], bond[2]) + (1 - weight));
      for (int k = 0; k < 3; ++k) store(part(n, k), bond[k] * inverse);
      store(part(n, 3), weight);
    }
    for (i32 place = 0, first = 0; place < rule_.degree_count; ++place) {
      sum_degree<kMaxHarmonicDegree>(place, first);
      first += 2 * rule_.degrees[place] + 1;
    }
    depth_ = lanes_ = 0;
  }

  template <int Highest>
  void sum_degree(i32 place, i32 first) {
    if (rule_.degrees[place] == Highest) return sum<Highest>(place, first);
    if constexpr (Highest > 0) sum_degree<Highest - 1>(place, first);
  }

  template <int Degree>
  __attribute__((noinline)) void sum(i32 place, i32 first) {
    constexpr int kComponents = 2 * Degree + 1;
    Reals sums[kComponents] = {};
    for (i64 n = 0; n < depth_; ++n) {
      const auto of = [&](int k) { return load<Reals>(part(n, k)); };
      add_harmonics<Degree, double>(of(0), of(1), of(2), of(3), sums);
    }
    double found[kComponents][kLanes];
    GPUICE_UNROLL
    for (int c = 0; c < kComponents; ++c) store(found[c], sums[c]);
    if (job_.totals) return reduce(found, kComponents, place, first);
    for (int lane = 0; lane < lanes_; ++lane) {
      double* const row = job_.sums + atoms_[lane] * rule_.components + first;
      for (int c = 0; c < kComponents; ++c) row[c] = found[c][lane];
    }
  }

  void reduce(const double (*found)[kLanes], int components, i32 place, i32 first) {
    Reals squares = {};
    for (int c = 0; c < components; ++c) squares += load<Reals>(found[c]) * load<Reals>(found[c]);
    const Reals lengths = roots(squares);
    for (int lane = 0; lane < lanes_; ++lane) {
      job_.sums[atoms_[lane] * rule_.degree_count + place] = lengths[lane];
    }
    for (i32 kind = 0; kind < rule_.species; ++kind) {
      const Reals mine = load<Reals>(species_) == double(kind) ? Reals{} + 1 : Reals{};
      double* const totals = &totals_[(kind * rule_.components + first) * kLanes];
      for (int c = 0; c < components; ++c) {
        store(totals + c * kLanes, load<Reals>(totals + c * kLanes) + mine * load<Reals>(found[c]));
      }
    }
  }

  const BondJob& job_;
  const NeighborRule& rule_;
  int lanes_ = 0;
  i64 depth_ = 0, room_ = 0, atoms_[kLanes];
  double counts_[kLanes], species_[kLanes] = {};
  Buffer<double> bonds_, totals_;
};

}  // namespace
}  // namespace gpuice
