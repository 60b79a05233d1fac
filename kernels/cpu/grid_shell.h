// The superlattices of a triclinic crystal, picked from the vectors just longer than r_min. See
// gpuice/ops/grid_search/triclinic.py.
#pragma once

#include <vector>

#include "cpu/grid_judge.h"

namespace gpuice {

class Shell {
 public:
  static constexpr double kGrowth = 1.25;

  explicit Shell(const ReducedCell& cell) : lattice_(cell.lattice) {}

  // Offers every superlattice that meets the demand and has from `low` to `high` points.
  void list(const Demand& demand, i64 low, i64 high, Judge& judge) {
    low = larger(low, demand.points);
    const double shortest = std::max(demand.r_min, norm(lattice_.row[0])) / kSlack;
    const double volume = high * lattice_.volume() * kSlack, product = volume / kDensestVolume;
    // A superlattice of N cells holds N times each of the crystal's vectors.
    find_vectors(shortest,
                 std::min(product / (shortest * shortest), high * norm(lattice_.row[2]) * kSlack),
                 judge);
    for (size_t i = 0; i < vectors_.size(); ++i) {
      const Vector& a = vectors_[i];
      if (a.length * a.length2 > product) return;
      if (a.length < judge.shortest_for(low) / kSlack) continue;
      judge.check_in();
      find_partners(i, product / a.length2, volume);
      for (auto b = partners_.begin(); b != partners_.end(); ++b) {
        if (a.length * b->length2 > product) break;
        judge.check_in();
        if (least_volume2(a, *b, b->length2) > volume * volume) continue;
        const WholeVector normal = cross(a.whole, b->whole);
        const double longest = product / (a.length * b->length);
        const i64 most = std::max({absolute(normal[0]), absolute(normal[1]), absolute(normal[2])});
        if (most > high && common_divisor(normal) > high) continue;
        for (auto c = b + 1; c != partners_.end() && c->length <= longest; ++c) {
          const i64 points = absolute(dot(normal, c->whole));
          if (points < low || points > high) continue;
          if (2 * std::abs(dot(b->place, c->place)) > b->length2 * kSlack) continue;
          judge.offer({{a.whole, b->whole, c->whole}}, points);
        }
      }
    }
  }

 private:
  static constexpr double kSlack = 1 + 10 * kRounding;

  struct Vector {
    Point place;
    double length2, length;
    WholeVector whole;
  };

  // The squared volume of a lattice with this reduced layer, if no vector off the layer is below
  // the root of `length2`: the next layer lies at best above the centre of a triangle's circle.
  static double least_volume2(const Vector& a, const Vector& b, double length2) {
    const double lean = std::abs(dot(a.place, b.place)), both = a.length2 * b.length2;
    return (both - lean * lean) * length2 - both * (a.length2 + b.length2 - 2 * lean) / 4;
  }

  // The later vectors that could share a reduced basis with vector i.
  void find_partners(size_t i, double longest, double volume) {
    const Vector a = vectors_[i];
    const auto within = [&](const Vector& b) { return b.length <= longest; };
    const size_t end =
        std::partition_point(vectors_.begin(), vectors_.end(), within) - vectors_.begin();
    // As `least_volume2`, in a loop that the compiler can give to the vector unit.
    for (size_t j = i + 1; j < end; ++j) {
      const double lean = std::abs(a.place.x * x_[j] + a.place.y * y_[j] + a.place.z * z_[j]);
      const double both = a.length2 * lengths2_[j];
      const double least =
          (both - lean * lean) * a.length2 - both * (a.length2 + lengths2_[j] - 2 * lean) / 4;
      excess_[j] = std::max(least - volume * volume, 2 * lean - a.length2 * kSlack);
    }
    partners_.clear();
    for (size_t j = i + 1; j < end; ++j) {
      if (excess_[j] <= 0) partners_.push_back(vectors_[j]);
    }
  }

  // One of each pair ±v with its length in this range, shortest first.
  void find_vectors(double low, double high, Judge& judge) {
    const Point* const row = lattice_.row;
    const double first2 = norm2(row[0]), first = std::sqrt(first2);
    const double lean_y = dot(row[1], row[0]) / first2, lean_z = dot(row[2], row[0]) / first2;
    const Point upright = row[1] - lean_y * row[0];
    const double rise = norm(upright), slant = dot(row[2], upright) / (rise * rise);
    const double spacing = lattice_.volume() / (first * rise);
    vectors_.clear();
    const auto add = [&](i64 from, i64 to, i64 y, i64 z) {
      for (i64 x = from; x <= to; ++x) {
        const Point place = lattice_.at({{x, y, z}});
        vectors_.push_back({place, norm2(place), norm(place), {{x, y, z}}});
      }
    };
    for (i64 z = 0; z * spacing <= high; ++z) {
      const double above2 = z * spacing * z * spacing;
      const double reach = std::sqrt(std::max(0.0, high * high - above2)) / rise;
      for (i64 y = z ? whole_above(-z * slant - reach) : 0; y <= -z * slant + reach; ++y) {
        judge.check_in();
        const double across = (y + z * slant) * rise, used = above2 + across * across;
        const double centre = -y * lean_y - z * lean_z;
        const double inner = std::sqrt(std::max(0.0, low * low - used)) / first;
        const double outer = std::sqrt(std::max(0.0, high * high - used)) / first;
        const i64 least = y || z ? whole_above(centre - outer) : 1;
        const i64 split = whole_below(centre - inner);
        add(least, split, y, z);
        add(std::max({least, split + 1, whole_above(centre + inner)}), whole_below(centre + outer),
            y, z);
      }
    }
    std::sort(vectors_.begin(), vectors_.end(),
              [](const Vector& a, const Vector& b) { return a.length2 < b.length2; });
    for (auto* column : {&x_, &y_, &z_, &lengths2_, &excess_}) column->resize(vectors_.size());
    for (size_t n = 0; n < vectors_.size(); ++n) {
      const Vector& v = vectors_[n];
      x_[n] = v.place.x, y_[n] = v.place.y, z_[n] = v.place.z, lengths2_[n] = v.length2;
    }
  }

  const Lattice lattice_;
  std::vector<Vector> vectors_, partners_;
  std::vector<double> x_, y_, z_, lengths2_, excess_;
};

}  // namespace gpuice
