// The symmetric superlattices of a crystal with an axis, or of a slab, as layers and their
// stackings. See gpuice/ops/grid_search/layers.py.
#pragma once

#include <utility>
#include <vector>

#include "cpu/grid_judge.h"

namespace gpuice {

// The proper rotation of highest order, or the identity.
inline WholeMatrix highest_turn(const Group& group) {
  WholeMatrix turn = identity_matrix();
  i64 highest = -2;
  for (const WholeMatrix& operation : group) {
    const WholeMatrix proper = determinant(operation) * operation;
    if (trace(proper) < 3 && trace(proper) > highest) turn = proper, highest = trace(proper);
  }
  return turn;
}

// It works in a basis whose first two vectors span the plane.
class Layers {
 public:
  static constexpr double kGrowth = 2.0;

  explicit Layers(const ReducedCell& cell) : slab_(cell.slab >= 0) {
    if (!slab_) {
      turn_ = highest_turn(cell.kept);
      basis_ = unimodular_inverse(smith(turn_ - identity_matrix()).value().right);
    }
    const WholeMatrix inverse = unimodular_inverse(basis_);
    turn_ = basis_ * turn_ * inverse;
    const Lattice lattice = cell.lattice.times(basis_);
    // A lattice is symmetric only within symprec. Lengths are taken in its symmetric mean, which
    // shortens no symmetric superlattice's r_min.
    double metric[3][3] = {}, count = 0;
    for (const WholeMatrix& given : cell.kept) {
      const WholeMatrix operation = basis_ * given * inverse;
      if (operation[0][2] || operation[1][2]) continue;
      const Lattice image = lattice.times(operation);
      for (int i = 0; i < 3; ++i) {
        for (int j = i; j < 3; ++j) metric[i][j] += dot(image.row[i], image.row[j]);
      }
      ++count;
      add_to_plane(operation);
    }
    cubic_ = count < double(cell.kept.size());
    first_ = std::sqrt(metric[0][0] / count), lean_ = metric[0][1] / count / first_;
    rise_ = std::sqrt(metric[1][1] / count - lean_ * lean_), area_ = first_ * rise_;
    const double x = metric[0][2] / count / first_, y = (metric[1][2] / count - lean_ * x) / rise_;
    spacing_ = std::sqrt(metric[2][2] / count - x * x - y * y);
    twofold_ = !slab_ && trace(turn_) < 0, with_gamma_ = cell.gamma == 1;
    // With Γ, a mirror in the plane fixes a layer's worth of points, and a turn about the axis one
    // point in each layer.
    for (size_t n = 1; n < cell.folding.size(); ++n) {
      const WholeMatrix operation = basis_ * cell.folding[n] * inverse;
      if (operation[0][2] || operation[1][2]) continue;
      has_mirror_ |=
          !slab_ && operation[0] == identity_matrix()[0] && operation[1] == identity_matrix()[1];
      turns_ += with_gamma_ && operation[2][2] > 0 && determinant(operation) > 0;
    }
    three_mirrors_ =
        with_gamma_ && twofold_ && count == 8 && cell.folding.size() == cell.kept.size();
  }

  // Offers every symmetric superlattice that meets the demand and has its floor in this range.
  void list(const Demand& demand, i64 low, i64 high, Judge& judge) {
    if (!twofold_ || !has_mirror_ || with_gamma_) return list(kAll, demand, low, high, judge);
    list(kClear, demand, low, high, judge);
    list(kOnMirror, demand, low, high, judge);
  }

 private:
  // Only a straight stacking of even height can be shifted clear of the mirror in the plane.
  enum Stackings { kAll, kClear, kOnMirror };

  // How many of the plane's cells a layer holds, and the heights that it may have.
  struct Size {
    i64 cells, lowest, highest;
    size_t run_end;  // the first size with other heights
  };

  void list(Stackings stackings, const Demand& demand, i64 low, i64 high, Judge& judge) {
    stackings_ = stackings;
    mirrors_ = has_mirror_ && (with_gamma_ || stackings == kOnMirror);
    const double shortest = demand.r_min * (1 - kRounding);
    find_sizes(demand, low, high);
    if (sizes_.empty()) return;
    places_.clear();
    for (size_t n = 0; n < sizes_.size(); ++n) places_.resize(sizes_[n].cells + 1, i32(n));
    for (size_t n = sizes_.size(), end = n; n-- > 0;) {
      const Size& last = sizes_[end - 1];
      if (sizes_[n].lowest != last.lowest || sizes_[n].highest != last.highest) end = n + 1;
      sizes_[n].run_end = end;
    }
    const double longest2 = sizes_.back().cells * area_ / kDensestArea * (1 + 2 * kRounding);
    for (i64 y = 0; y * rise_ * y * rise_ <= longest2; ++y) {
      judge.check_in();
      const double used = y * rise_ * y * rise_, centre = -y * lean_ / first_;
      const double inner = std::sqrt(std::max(0.0, shortest * shortest - used)) / first_;
      const double outer = std::sqrt(longest2 - used) / first_;
      const i64 least = y ? whole_above(centre - outer) : 1, split = whole_below(centre - inner);
      for (i64 x = least; x <= split; ++x) build_on({{x, y, 0}}, judge);
      const i64 beyond = std::max({least, split + 1, whole_above(centre + inner)});
      for (i64 x = beyond; x <= whole_below(centre + outer); ++x) build_on({{x, y, 0}}, judge);
    }
  }

  // Of the operations within the plane, one of each pair ±R but the identity's.
  void add_to_plane(WholeMatrix operation) {
    operation[2] = {};
    if (operation[0] < WholeVector{}) operation = -1 * operation;
    if (operation == diagonal_matrix({{1, 1, 0}}) || holds(flat_, operation)) return;
    flat_.push_back(operation);
  }

  Point in_plane(const WholeVector& v) const {
    return {v[0] * first_ + v[1] * lean_, v[1] * rise_, 0};
  }

  void find_sizes(const Demand& demand, i64 low, i64 high) {
    constexpr int kPeriods[] = {2, 3, 2, 1};  // by the trace: layers until one is above the first
    const double r = demand.r_min * (1 - kRounding);
    const int period = slab_ || stackings_ == kClear ? 1 : kPeriods[trace(turn_) + 1];
    const i64 least = slab_ ? 1 : larger<i64>(1, whole_above(r / (period * spacing_)));
    sizes_.clear();
    const i64 fewest = larger<i64>(1, whole_above(kDensestArea * r * r / area_ - kRounding));
    for (i64 cells = slab_ ? larger(fewest, low - turns_) : fewest;; ++cells) {
      i64 highest = (high - mirrors_ * cells) / (cells + turns_);
      if (highest < least) return;
      if (slab_) highest = 1;
      if (stackings_ == kClear) highest -= highest & 1;
      if (highest * (cells + turns_) + mirrors_ * cells < low) continue;
      const i64 lowest = std::max({least, -floor_div(mirrors_ * cells - low, cells + turns_),
                                   (demand.points + cells - 1) / cells});
      if (lowest <= highest) sizes_.push_back({cells, lowest, highest, 0});
    }
  }

  std::vector<Size>::const_iterator first_size(i64 cells) const {
    return size_t(cells) < places_.size() ? sizes_.begin() + places_[cells] : sizes_.end();
  }

  // The layers whose shortest vector is `a`.
  void build_on(const WholeVector& a, Judge& judge) const {
    // An image that is not parallel is just as short, so the two are a basis.
    for (const WholeMatrix& operation : flat_) {
      const WholeVector b = a * operation;
      const i64 cells = absolute(cross(a, b)[2]);
      if (!cells) continue;
      const auto size = first_size(cells);
      if (size == sizes_.end() || size->cells != cells) return;
      const Point x = in_plane(a), y = in_plane(b);
      if (2 * std::abs(dot(x, y)) > norm2(x) * (1 + 8 * kRounding)) return;
      if (!leads_its_orbit(a) || !is_symmetric(a, b)) return;
      const i64 along = three_mirrors_ ? common_divisor(a + b) : 0;
      stack(a, b, *size, along ? cells / along + cells / common_divisor(a - b) : 0, judge);
      return;
    }
    complete(a, judge);
  }

  bool leads_its_orbit(const WholeVector& a) const {
    const WholeVector own = std::max(a, -1 * a);
    return std::none_of(flat_.begin(), flat_.end(), [&](const WholeMatrix& operation) {
      return own < a * operation || own < -1 * (a * operation);
    });
  }

  // Every layer in which `a` is primitive and shortest.
  void complete(const WholeVector& a, Judge& judge) const {
    const i64 multiple = common_divisor(a[0], a[1]);
    const WholeVector unit = {{a[0] / multiple, a[1] / multiple, 0}}, next = next_row(unit);
    const double length2 = norm2(in_plane(a)), step = 1.0 / double(multiple);
    const double lean = dot(in_plane(next), in_plane(a)) / length2;
    const double gap2 = area_ * area_ / length2;
    const auto slide_second = [&](const Size& size, double needed2) {
      const i64 rows = whole_nearest(size.cells * step);
      const double height2 = gap2 * size.cells * size.cells;
      const i64 first = whole_above((-0.5 - rows * lean) * multiple);
      for (i64 slide = first; slide < first + multiple; ++slide) {
        const double along = std::abs(rows * lean + slide * step);
        if (height2 + along * along * length2 < length2 * (1 - 4 * kRounding)) continue;
        if (height2 + (1 - along) * (1 - along) * length2 < needed2) continue;
        // A mirror leaves only rectangular and centred layers.
        if (!flat_.empty() && std::abs(along - 0.25) < 0.25 - 1e-7) continue;
        const WholeVector b = rows * next + slide * unit;
        if (is_symmetric(a, b)) stack(a, b, size, three_mirrors_ ? rows + multiple / 2 : 0, judge);
      }
    };
    const i64 fewest = whole_above(length2 * kDensestArea / area_ * (1 - 4 * kRounding));
    for (auto size = first_size(fewest); size != sizes_.end();) {
      const auto run_end = sizes_.begin() + size->run_end;
      const double r = judge.shortest_for(floor_of(size->cells, size->lowest));
      // The square of the short diagonal that lifts the next layer far enough, if it lies above
      // the middle. Under a two-fold axis it can do no better.
      const double z = size->highest * spacing_;
      const double needed2 = twofold_ ? 4 * (r * r * (1 - 4 * kRounding) - z * z) : 0;
      if (r * r <= length2 * (1 + 4 * kRounding)) {
        const double best = std::clamp(1 - needed2 / (2 * length2), 0.0, 0.5);
        const double height2 =
            std::max(length2 * (1 - best * best), needed2 - length2 * (1 - best) * (1 - best));
        size = std::max(size,
                        first_size(whole_above(std::sqrt(height2 / gap2) * (1 - 8 * kRounding))));
        for (; size < run_end; ++size) {
          if (multiple > 1 && modulo(size->cells, multiple, step)) continue;
          if (judge.rules_out(floor_of(size->cells, size->lowest))) break;
          slide_second(*size, needed2);
        }
      }
      size = run_end;
    }
  }

  // A vector that makes a basis of the plane with the primitive vector `unit`.
  static WholeVector next_row(const WholeVector& unit) {
    WholeVector old = {{unit[0], 1, 0}}, now = {{unit[1], 0, 1}};
    while (now[0]) old = std::exchange(now, old - old[0] / now[0] * now);
    return {{-old[2], old[1], 0}};
  }

  bool is_symmetric(const WholeVector& a, const WholeVector& b) const {
    const i64 cells = cross(a, b)[2];
    for (const WholeMatrix& operation : flat_) {
      for (const WholeVector& image : {a * operation, b * operation}) {
        if (cross(image, a)[2] % cells || cross(image, b)[2] % cells) return false;
      }
    }
    return true;
  }

  i64 floor_of(i64 cells, i64 height) const { return height * (cells + turns_) + mirrors_ * cells; }

  // Upright mirrors are known to fix `upright` points for each unit of height.
  void stack(const WholeVector& a, const WholeVector& b, const Size& size, i64 upright,
             Judge& judge) const {
    if (slab_) return judge.offer({{a, b, {{0, 0, 1}}}}, size.cells);
    constexpr int kPlaces[] = {4, 3, 2, 1};  // by the trace
    const WholeVector places[] = {{}, a, trace(turn_) < 0 ? b : 2 * a, a + b};
    const WholeMatrix moving = turn_ - identity_matrix();
    const i64 divisor = cross(moving[0], moving[1])[2];
    for (i64 height = size.lowest; height <= size.highest; ++height) {
      if (judge.rules_out(floor_of(size.cells, height) + upright * height)) return;
      for (int n = 0; n < kPlaces[trace(turn_) + 1]; ++n) {
        const bool clear = n == 0 && height % 2 == 0;
        if (stackings_ != kAll && clear != (stackings_ == kClear)) continue;
        // The turn must move the third vector by a vector of the layer.
        const WholeVector move = places[n] - height * moving[2];
        const i64 x = cross(move, moving[1])[2], y = cross(moving[0], move)[2];
        if (x % divisor || y % divisor) continue;
        const WholeMatrix matrix = {{a, b, {{x / divisor, y / divisor, height}}}};
        // Few stackings suit a cubic group, and that is quicker to see than their lengths.
        if (cubic_ && !judge.is_symmetric(matrix * basis_)) continue;
        judge.offer(matrix * basis_, size.cells * height);
      }
    }
  }

  const bool slab_;
  bool cubic_;  // whether some operations move the plane
  WholeMatrix basis_ = identity_matrix(), turn_ = identity_matrix();
  Group flat_;
  // The plane's vectors are (first, 0) and (lean, rise).
  double first_, lean_, rise_, area_, spacing_;
  bool twofold_, with_gamma_, has_mirror_ = false, three_mirrors_;
  Stackings stackings_ = kAll;
  i64 mirrors_ = 0, turns_ = 0;
  std::vector<Size> sizes_;
  std::vector<i32> places_;  // for each number of cells, the first size that has no fewer
};

}  // namespace gpuice
