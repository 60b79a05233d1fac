// The exact search for the k-point grid with the fewest irreducible points. It gives the results
// of gpuice/ops/grid_search/portable.py, which explains the steps.
#pragma once

#include "cpu/grid_judge.h"
#include "cpu/grid_layers.h"
#include "cpu/grid_shell.h"

namespace gpuice {

// Diagonal meshes on the crystal's given basis.
class Diagonals {
 public:
  static constexpr double kGrowth = 2.0;

  explicit Diagonals(const ReducedCell& cell) : cell_(cell) {
    for (const WholeMatrix& operation : cell.kept) {
      const WholeMatrix given = cell.inverse * operation * cell.reduction;
      for (int i = 0; i < 3; ++i) {
        for (int j = 0; j < 3; ++j) links_[i][j] = common_divisor(links_[i][j], given[i][j]);
      }
    }
    for (int k = 0; k < 3 && cell.gamma == 1 && cell.slab < 0; ++k) {
      WholeMatrix mirror = identity_matrix();
      mirror[k][k] = -1;
      mirrors_[k] = holds(cell.folding, cell.reduction * mirror * cell.inverse);
    }
  }

  void list(const Demand& demand, i64 low, i64 high, Judge& judge) const {
    WholeVector least, most, mesh;
    for (int k = 0; k < 3; ++k) {
      const double needed = demand.r_min * (1 - kRounding) / norm(cell_.given.row[k]);
      least[k] = larger<i64>(1, whole_above(needed)), most[k] = k == cell_.slab ? 1 : high;
    }
    low = larger(low, demand.points);
    for (mesh[0] = least[0]; mesh[0] <= smaller(most[0], high / (least[1] * least[2])); ++mesh[0]) {
      const i64 seconds = smaller(most[1], high / (mesh[0] * least[2]));
      for (mesh[1] = least[1]; mesh[1] <= seconds; ++mesh[1]) {
        if (!suits(mesh, 0, 1)) continue;
        const i64 cells = mesh[0] * mesh[1];
        for (mesh[2] = smaller(most[2], high / cells);
             mesh[2] >= least[2] && mesh[2] * cells >= low; --mesh[2]) {
          if (suits(mesh, 0, 2) && suits(mesh, 1, 2)) offer(mesh, judge);
        }
      }
    }
  }

  // Meshes of each kind: which shifts suit one depends only on the twos in its ratios.
  void list_shapes(Judge& judge) const {
    for (int n = 0; n < 64 && !judge.best; ++n) {
      const WholeVector mesh = {{1 << (n & 3), 1 << (n >> 2 & 3), 1 << (n >> 4)}};
      if (cell_.slab < 0 || mesh[cell_.slab] == 1) offer(mesh, judge);
    }
  }

 private:
  bool suits(const WholeVector& mesh, int i, int j) const {
    return (!links_[i][j] || mesh[i] * links_[i][j] % mesh[j] == 0) &&
           (!links_[j][i] || mesh[j] * links_[j][i] % mesh[i] == 0);
  }

  void offer(const WholeVector& mesh, Judge& judge) const {
    const i64 points = mesh[0] * mesh[1] * mesh[2];
    i64 floor = points;
    for (int k = 0; k < 3; ++k) floor += mirrors_[k] ? points / mesh[k] : 0;
    if (judge.rules_out(floor)) return;
    judge.offer(diagonal_matrix(mesh) * cell_.inverse, points);
  }

  const ReducedCell& cell_;
  WholeMatrix links_ = {};
  bool mirrors_[3] = {};  // across each axis; with Γ, one fixes a plane of the mesh
};

// As in gpuice/ops/grid_search/job.py.
struct SearchLimits {
  double most, exact;
};

struct SearchOutcome {
  double needed;  // at least so many points; nothing is searched if they are over the limit
  i64 scale = 1;
  Choice best, diagonal;
};

class GridSearch {
 public:
  GridSearch(const ReducedCell& cell, const Check& check)
      : cell_(cell),
        check_(check),
        counter_(cell.kept, cell.folding),
        triclinic_(cell.slab < 0 && trace(highest_turn(cell.kept)) == 3) {}

  SearchOutcome run(const Demand& demand, bool only_diagonal, const SearchLimits& limits) const {
    SearchOutcome found = {std::max(cell_.packing(demand.r_min), double(demand.points)), 1, {}, {}};
    if (found.needed > limits.most || !allows_a_shift()) return found;
    const double excess = std::pow(found.needed / limits.exact, 1.0 / cell_.dimensions);
    const i64 scale = found.scale = larger<i64>(1, whole_above(excess - kRounding));
    const i64 cells = scale * scale * (cell_.slab < 0 ? scale : 1);
    const Demand coarse = {demand.r_min / scale, (demand.points + cells - 1) / cells};

    const Diagonals diagonals(cell_);
    Judge any_mesh(cell_, counter_, 0, check_);
    if (cell_.gamma == 0) diagonals.list_shapes(any_mesh);
    if (cell_.gamma != 0 || any_mesh.best) {
      found.best = found.diagonal = scaled(optimum(diagonals, coarse), scale);
    }
    if (only_diagonal) return found;
    Choice general = triclinic_ ? roundest(coarse) : optimum(Layers(cell_), coarse);
    if (!general) general = optimum(Shell(cell_), coarse);
    general = scaled(general, scale);
    if (general.against(found.diagonal) > 0) found.best = general;
    return found;
  }

 private:
  // Every grid that keeps a slab's three-fold axis includes Γ.
  bool allows_a_shift() const {
    const auto threefold = [](const WholeMatrix& m) { return trace(m) == 0; };
    return cell_.slab < 0 || cell_.gamma != 0 ||
           std::none_of(cell_.kept.begin(), cell_.kept.end(), threefold);
  }

  template <class Family>
  Choice optimum(Family family, const Demand& demand) const {
    const i64 order = cell_.order;
    const i64 fewest = larger(demand.points, whole_above(cell_.packing(demand.r_min)));
    const double size = double(fewest);
    double slack = demand.points == fewest         ? 1.0
                   : triclinic_ || cell_.slab >= 0 ? 0.8 * std::sqrt(size)
                                                   : std::cbrt(size * size);
    Judge judge(cell_, counter_, demand.r_min, check_);
    for (i64 done = 0; !judge.best || done < judge.best.irreducible; slack *= Family::kGrowth) {
      i64 cap = larger(done + 1, whole_above((size + slack) / order));
      if (judge.best) cap = smaller(cap, judge.best.irreducible);
      family.list(demand, larger(done * order + 1, fewest), cap * order, judge);
      done = cap;
    }
    return judge.best;
  }

  // A triclinic grid whose size is set by a number of points, or none if r_min sets it.
  Choice roundest(const Demand& demand) const {
    const i64 order = cell_.order;
    const i64 count = (demand.points + (order - 1) * (cell_.gamma == 1) + order - 1) / order;
    double ceiling = std::cbrt(count * order * cell_.lattice.volume() / kDensestVolume);
    if (ceiling <= demand.r_min) return {};
    while (cell_.packing(ceiling) > count * order) ceiling *= 0.995;  // a long or flat cell
    Shell shell(cell_);
    double slack = 0.15 / std::sqrt(double(demand.points));
    for (double tried = INFINITY; std::min(tried, ceiling) > demand.r_min;
         slack *= Shell::kGrowth) {
      tried = std::max(demand.r_min, ceiling / (1 + slack));
      Judge judge(cell_, counter_, tried, check_);
      shell.list({tried, demand.points}, 1, count * order, judge);
      if (judge.best && judge.best.irreducible <= count) return judge.best;
    }
    return {};
  }

  // With its shift chosen anew.
  Choice scaled(const Choice& choice, i64 scale) const {
    if (scale == 1) return choice;
    WholeVector factors = {{scale, scale, scale}};
    if (cell_.slab >= 0) factors[cell_.slab] = 1;
    const WholeMatrix matrix = diagonal_matrix(factors) * choice.matrix;
    Judge judge(cell_, counter_, 0, check_);
    judge.offer(matrix * cell_.inverse, absolute(determinant(matrix)));
    return judge.best;
  }

  const ReducedCell& cell_;
  const Check& check_;
  const Burnside counter_;
  const bool triclinic_;
};

}  // namespace gpuice
