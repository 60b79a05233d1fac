// Finds each atom's neighbours, and sums their harmonics while they are in the cache.
// Compiled once per instruction set.
#include "cpu/bonds.h"

#include "cpu/simd.h"

namespace gpuice {
namespace {

using Reals = Vector<double>;
using Numbers = Vector<i64>;
constexpr int kLanes = kVectorBytes / sizeof(double);
constexpr double kFar = 1e150;

// The compiler would keep a vector of twice the width in memory.
struct Twin {
  Reals a, b;
};
GPUICE_FN Twin twin(const double* from) { return {load<Reals>(from), load<Reals>(from + kLanes)}; }
GPUICE_FN Twin operator+(Twin x, Twin y) { return {x.a + y.a, x.b + y.b}; }
GPUICE_FN Twin operator-(Twin x, Twin y) { return {x.a - y.a, x.b - y.b}; }
GPUICE_FN Twin operator*(Twin x, Twin y) { return {x.a * y.a, x.b * y.b}; }
GPUICE_FN Twin operator+(Twin x, double y) { return {x.a + y, x.b + y}; }
GPUICE_FN Twin operator*(double x, Twin y) { return {x * y.a, x * y.b}; }

// Not std::vector, whose code for AVX-512 could be linked into the other paths.
template <class T>
struct Buffer {
  T* data = nullptr;
  ~Buffer() { __builtin_free(data); }
  T& operator[](i64 k) const { return data[k]; }
  bool resize(i64 size) {
    void* const grown = __builtin_realloc(data, size * sizeof(T));
    if (grown) data = static_cast<T*>(grown);
    return grown;
  }
};

class BondFinder {
 public:
  explicit BondFinder(const BondJob& job) : job_(job) {
    for (i32 k = 0; k < job.rule.species * job.rule.species; ++k) {
      reach2_ = larger(reach2_, job.cutoffs2[k]);
      uniform_ &= job.cutoffs2[k] == job.cutoffs2[0];
    }
  }

  bool run() {
    const SortedAtoms& atoms = job_.atoms;
    constexpr i64 kTake = 8;
    for (i64 task;
         (task = __atomic_fetch_add(&job_.queue->next, kTake, __ATOMIC_RELAXED)) < atoms.groups;) {
      for (i64 group = task; group < smaller<i64>(task + kTake, atoms.groups); ++group) {
        const i32 first = atoms.group_starts[group], end = atoms.group_starts[group + 1];
        bool gathered = false;
        for (i32 atom = first; atom < end; ++atom) {
          if (__atomic_load_n(&job_.queue->stop, __ATOMIC_RELAXED)) return true;
          if (!job_.wanted[job_.order[atom]]) continue;
          if (!gathered && !(gathered = gather(first, end))) return false;
          visit(atom);
        }
      }
    }
    return true;
  }

 private:
  bool reserve(i64 size) {
    if (size + 2 * kLanes <= capacity_) return true;
    capacity_ = 2 * size + 2 * kLanes;
    return position_[0].resize(capacity_) && position_[1].resize(capacity_) &&
           position_[2].resize(capacity_) && atom_.resize(capacity_) && found_.resize(capacity_) &&
           distance2_.resize(capacity_);
  }

  // Every candidate of a group, relative to its first atom.
  bool gather(i32 first, i32 end) {
    const SortedAtoms& atoms = job_.atoms;
    const Home home = find_home(job_.grid, atoms.index.keys[first], atoms.index.keys[end - 1]);
    for (int k = 0; k < 3; ++k) origin_[k] = atoms.position[k][first];
    candidates_ = 0;
    for (i32 row = 0; row < job_.stencil_rows; ++row) {
      const Run run = find_run(job_.grid, atoms.index, home, job_.stencil[row]);
      if (!reserve(candidates_ + run.end - run.begin)) return false;
      for (i64 place = run.begin; place < run.end;) {
        const i64 image = floor_div<i64>(place, run.count);
        const i64 from = run.first + place - image * run.count;
        const i64 length = smaller<i64>(run.first + run.count - from, run.end - place);
        for (int k = 0; k < 3; ++k) {
          const double offset = image_offset(job_.grid, run, image, origin_[k], k);
          for (i64 j = 0; j < length; j += kLanes) {
            store(&position_[k][candidates_ + j],
                  load<Reals>(atoms.position[k] + from + j) + offset);
          }
        }
        for (i64 j = 0; j < length; j += kLanes)
          store(&atom_[candidates_ + j], lanes() + (from + j));
        candidates_ += length;
        place += length;
      }
    }
    for (int k = 0; k < 3; ++k) store(&position_[k][candidates_], Reals{} + kFar);
    return true;
  }

  static Numbers lanes() {
    Numbers numbers = {};
    for (int lane = 0; lane < kLanes; ++lane) numbers[lane] = lane;
    return numbers;
  }

  void visit(i32 atom) {
    const NeighborRule& rule = job_.rule;
    for (int k = 0; k < 3; ++k) centre_[k] = job_.atoms.position[k][atom] - origin_[k];
    i64 count = search(atom);
    if (rule.nearest) {
      if (count < rule.nearest) return;
      count = keep_nearest(count);
    }
    const i64 own = job_.order[atom];
    if (rule.species == 1) job_.counts[own] = i32(count);
    for (i64 n = 0; n < count && rule.species > 1; ++n) {
      ++job_.counts[own * rule.species + job_.atoms.species[atom_[found_[n]]]];
    }
    if (rule.lists)
      write_lists(job_.starts[own], smaller(count, job_.starts[own + 1] - job_.starts[own]));
    if (rule.max_degree >= 0) sum_harmonics(count, job_.sums + own * rule.components);
  }

  // Leaves the neighbours' places among the candidates in found_, and returns their number.
  i64 search(i32 atom) {
    const double x = centre_[0], y = centre_[1], z = centre_[2];
    const double *const xs = position_[0].data, *const ys = position_[1].data,
                        *const zs = position_[2].data;
    double* const distance2 = distance2_.data;
    i64* const found = found_.data;
    const Reals reach2 = Reals{} + reach2_;
    Numbers place = lanes();
    i64 count = 0;
    for (i64 j = 0, end = candidates_; j < end; j += kLanes, place += kLanes) {
      const Reals d2 =
          norm2(load<Reals>(xs + j) - x, load<Reals>(ys + j) - y, load<Reals>(zs + j) - z);
      const u32 near = less(d2, reach2);
      compress(distance2 + count, d2, near);
      compress(found + count, place, near);
      count += count_lanes(near);
    }
    const i32* const species = job_.atoms.species;
    const double* const cutoffs2 = job_.cutoffs2 + species[atom] * job_.rule.species;
    i64 kept = 0;
    for (i64 n = 0; n < count; ++n) {
      const i64 other = atom_[found[n]];
      const bool itself = (other == atom) & (distance2[n] == 0);
      found[kept] = found[n];
      distance2[kept] = distance2[n];
      kept += !itself & (uniform_ || distance2[n] < cutoffs2[species[other]]);
    }
    return kept;
  }

  i64 keep_nearest(i64 count) {
    const i64 wanted = job_.rule.nearest;
    if (count == wanted) return count;
    // Halving a bracket on the wanted distance needs only counts, which vectorise.
    store(&distance2_[count], Reals{} + kFar);
    double low = 0, high = reach2_;
    i64 below_low = 0;
    while (below_low < wanted) {
      const double middle = low + (high - low) / 2;
      if (!(low < middle && middle < high)) break;  // a tie
      i64 below = 0;
      for (i64 n = 0; n < count; n += kLanes) {
        below += count_lanes(less(load<Reals>(&distance2_[n]), Reals{} + middle));
      }
      if (below > wanted) {
        high = middle;
      } else {
        low = middle, below_low = below;
      }
    }
    i64 kept = 0, ties = wanted - below_low;
    for (i64 n = 0; n < count; ++n) {
      const bool tie = ties > 0 && distance2_[n] >= low && distance2_[n] < high;
      found_[kept] = found_[n];
      kept += (distance2_[n] < low) | tie;
      ties -= tie;
    }
    return kept;
  }

  double bond(i64 n, int k) const { return position_[k][found_[n]] - centre_[k]; }

  void write_lists(i64 start, i64 count) const {
    for (i64 n = 0; n < count; ++n) {
      job_.partners[start + n] = job_.order[atom_[found_[n]]];
      for (int k = 0; k < 3 && job_.rule.lists > 1; ++k)
        job_.vectors[3 * (start + n) + k] = bond(n, k);
    }
  }

  // Two vectors of bonds at a time, which hides the recurrence's latency.
  void sum_harmonics(i64 count, double* sums) {
    for (i64 at = 0; at < count; at += 2 * kLanes) {
      const int bonds = int(smaller<i64>(count - at, 2 * kLanes));
      alignas(64) double v[4][2 * kLanes] = {};  // x, y, z and the weight
      for (int n = 0; n < bonds; ++n) {
        for (int k = 0; k < 3; ++k) v[k][n] = bond(at + n, k);
        v[3][n] = 1;
      }
      for (int n = 0; n < 2 * kLanes; ++n) {
        const double inverse = 1 / root(norm2(v[0][n], v[1][n], v[2][n]) + (1 - v[3][n]));
        for (int k = 0; k < 3; ++k) v[k][n] *= inverse;
      }
      harmonics(job_.table, job_.rule.max_degree, twin(v[0]), twin(v[1]), twin(v[2]), twin(v[3]),
                [sums](i32 component, Twin value) { sums[component] += total(value.a + value.b); });
    }
  }

  template <class V>
  static double total(V values) {
    if constexpr (sizeof(V) == 2 * sizeof(double)) {
      return values[0] + values[1];
    } else {
      using Half = Vector<double, sizeof(V) / sizeof(double) / 2>;
      return total(load<Half>(&values) +
                   load<Half>(reinterpret_cast<const char*>(&values) + sizeof(Half)));
    }
  }

  const BondJob& job_;
  double reach2_ = 0, origin_[3], centre_[3];
  bool uniform_ = true;
  i64 capacity_ = 0, candidates_ = 0;
  Buffer<double> position_[3], distance2_;
  Buffer<i64> atom_, found_;
};

}  // namespace

bool GPUICE_BONDS(const BondJob& job) { return BondFinder(job).run(); }

}  // namespace gpuice
