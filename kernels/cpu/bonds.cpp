// Finds each atom's neighbours, and sums their harmonics while they are in the cache.
// Compiled once per instruction set.
#include "cpu/bonds.h"

#include "cpu/harmonic_sums.h"

namespace gpuice {
namespace {

using Reals = Vector<double>;
using Floats = Vector<float>;
constexpr int kLanes = kVectorBytes / sizeof(double);
constexpr double kFar = 1e150;

class BondFinder {
 public:
  explicit BondFinder(const BondJob& job) : job_(job), harmonics_(job.table, job.rule) {
    for (i32 k = 0; k < job.rule.species * job.rule.species; ++k) {
      reach2_ = larger(reach2_, job.cutoffs2[k]);
      uniform_ &= job.cutoffs2[k] == job.cutoffs2[0];
    }
    reach_ = root(reach2_);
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
    harmonics_.flush();
    return true;
  }

 private:
  bool reserve(i64 size) {
    if (size + 2 * kLanes <= capacity_) return true;
    capacity_ = 2 * size + 2 * kLanes;
    bool room = capacity_ < 1ll << 31;
    for (int k = 0; k < 3; ++k) {
      room = room && position_[k].resize(capacity_) && rounded_[k].resize(capacity_);
    }
    return room && atom_.resize(capacity_) && found_.resize(capacity_) &&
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
            const Reals moved = load<Reals>(atoms.position[k] + from + j) + offset;
            store(&position_[k][candidates_ + j], moved);
            store(&rounded_[k][candidates_ + j],
                  __builtin_convertvector(moved, Vector<float, kLanes>));
          }
        }
        for (i64 j = 0; j < length; j += 2 * kLanes) {
          store(&atom_[candidates_ + j], lanes() + i32(from + j));
        }
        candidates_ += length;
        place += length;
      }
    }
    for (int k = 0; k < 3; ++k) store(&rounded_[k][candidates_], Floats{} + __builtin_inff());
    return true;
  }

  static Vector<i32> lanes() {
    Vector<i32> numbers = {};
    for (int lane = 0; lane < 2 * kLanes; ++lane) numbers[lane] = lane;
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
    if (rule.partners || rule.vectors)
      write_lists(job_.starts[own], smaller(count, job_.starts[own + 1] - job_.starts[own]));
    if (rule.max_degree < 0) return;
    harmonics_.add(count, job_.sums + own * rule.components,
                   [&](i64 n, int k) { return bond(n, k); });
  }

  // Leaves in found_ the places of the candidates that may be in reach, and returns their number.
  // Single precision tries twice as many at once; the margin covers its rounding.
  i64 shortlist() {
    const float x = float(centre_[0]), y = float(centre_[1]), z = float(centre_[2]);
    const float *const xs = rounded_[0].data, *const ys = rounded_[1].data,
                       *const zs = rounded_[2].data;
    const float reach = float(reach_) * 1.00001f + 1e-15f +
                        1e-6f * (__builtin_fabsf(x) + __builtin_fabsf(y) + __builtin_fabsf(z));
    const Floats reach2 = Floats{} + reach * reach;
    i32* const found = found_.data;
    Vector<i32> place = lanes();
    i64 count = 0;
    for (i64 j = 0, end = candidates_; j < end; j += 2 * kLanes, place += 2 * kLanes) {
      const u32 near =
          less(norm2(load<Floats>(xs + j) - x, load<Floats>(ys + j) - y, load<Floats>(zs + j) - z),
               reach2);
      compress(found + count, place, near);
      count += count_lanes(near);
    }
    return count;
  }

  // Leaves the neighbours' places among the candidates in found_, and returns their number.
  i64 search(i32 atom) {
    const i32* const species = job_.atoms.species;
    const double* const cutoffs2 = job_.cutoffs2 + species[atom] * job_.rule.species;
    const double x = centre_[0], y = centre_[1], z = centre_[2], uniform2 = reach2_;
    i64 kept = 0;
    for (i64 n = 0, count = shortlist(); n < count; ++n) {
      const i32 place = found_[n], other = atom_[place];
      const double d2 =
          norm2(position_[0][place] - x, position_[1][place] - y, position_[2][place] - z);
      const bool itself = (other == atom) & (d2 == 0);
      found_[kept] = place;
      distance2_[kept] = d2;
      kept += !itself & (d2 < (uniform_ ? uniform2 : cutoffs2[species[other]]));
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
      if (job_.rule.partners)
        job_.partners[start + n] = job_.rule.first_atom + job_.order[atom_[found_[n]]];
      for (int k = 0; k < 3 && job_.rule.vectors; ++k)
        job_.vectors[3 * (start + n) + k] = bond(n, k);
    }
  }

  const BondJob& job_;
  HarmonicSums harmonics_;
  double reach_, reach2_ = 0, origin_[3], centre_[3];
  bool uniform_ = true;
  i64 capacity_ = 0, candidates_ = 0;
  Buffer<double> position_[3], distance2_;
  Buffer<float> rounded_[3];
  Buffer<i32> atom_, found_;
};

}  // namespace

bool GPUICE_BONDS(const BondJob& job) { return BondFinder(job).run(); }

}  // namespace gpuice
