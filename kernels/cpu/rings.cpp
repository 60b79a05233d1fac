// gpuice/ops/rings/portable.py is the same search in Python, and explains it.
#include "cpu/rings.h"

#include <algorithm>

namespace gpuice {
namespace {

struct Exhausted {};
// In steps, so that the budget bounds the memory too.
constexpr i64 kCostOfANode = 64;

bool several(u64 bits) { return bits & (bits - 1); }

class Searcher {
 public:
  Searcher(const RingJob& job, FoundRings& found) : job_(job), found_(found), ball_(job.graph) {}

  void search(i32 root) {
    root_ = root, left_ = job_.budget, ring_[0] = 0;
    if (job_.definition == Definition::kPrimitive) return primitive();
    if (job_.definition == Definition::kAll) return all();
    shortest_paths();
  }

 private:
  void spend(i64 steps) {
    if ((left_ -= steps) < 0) throw Exhausted();
  }

  void grow() {
    const i32 before = ball_.size();
    ball_.grow();
    spend(kCostOfANode * (ball_.size() - before));
  }

  void emit(i32 size) {
    spend(kCostOfANode * size);
    found_.sizes.push_back(size);
    for (i32 place = 0; place < size; ++place) {
      found_.atoms.push_back(ball_.nodes[ring_[place]].atom);
      found_.shifts.push_back(ball_.nodes[ring_[place]].shift);
    }
  }

  bool above_root(i32 u) const {
    const Node node = ball_.nodes[u];
    return node.atom == root_ ? node.shift > 0 : job_.ranks[node.atom] > job_.ranks[root_];
  }

  i32 degree(i32 atom) const { return i32(job_.graph.starts[atom + 1] - job_.graph.starts[atom]); }

  void all() {
    ball_.start({0, root_});
    if (grow(); std::count_if(ball_.links(0).begin(), ball_.links(0).end(),
                              [&](i32 v) { return above_root(v); }) < 2)
      return;
    for (i32 depth = 1; depth < job_.max_size / 2; ++depth) grow();
    ball_.expand(false, [](i32) { return true; });
    free_.resize(ball_.size());
    for (i32 u = 0; u < ball_.size(); ++u) free_[u] = above_root(u);
    walk(1);
  }

  void walk(i32 size) {
    const i32 end = ring_[size - 1];
    if (size > 2 && ball_.depths[end] == 1 && ring_[1] < end) emit(size);
    for (const i32 v : ball_.links(end)) {
      spend(1);
      if (!free_[v] || size + ball_.depths[v] > job_.max_size) continue;
      free_[ring_[size] = v] = false;
      walk(size + 1);
      free_[v] = true;
    }
  }

  // King's and Guttman's rings.
  void shortest_paths() {
    const i32 count = degree(root_);
    const bool king = job_.definition == Definition::kKing;
    Node neighbors[kMaxDegree];
    i32 shortest[kMaxDegree], bridging = 0;
    for (i32 i = 0; i < count; ++i) {
      const i64 bond = job_.graph.starts[root_] + i;
      neighbors[i] = {job_.graph.shifts[bond], job_.graph.partners[bond]};
      if (degree(neighbors[i].atom) > 1) neighbors[bridging++] = neighbors[i];
    }
    for (i32 i = 0; i < bridging && bridging > 1; ++i) {
      u64 open = (~u64(0) >> (64 - bridging)) & (king ? ~u64(1) << i : ~(u64(1) << i));
      ball_.start_without({0, root_}, neighbors[i]);
      shortest[i] = 0;
      for (i32 depth = 1; open && depth + 2 <= job_.max_size && (king || !shortest[i]); ++depth) {
        grow();
        for (i32 j = 0; j < bridging; ++j) {
          if (!(open >> j & 1) || (ring_[depth + 1] = ball_.find(neighbors[j])) < 0) continue;
          open ^= u64(1) << j, shortest[i] = depth;
          if (j > i || shortest[j] < depth) trace_from_outer_layer(depth);
        }
      }
      found_.missed += king ? __builtin_popcountll(open) : !shortest[i];
    }
  }

  // The outer layer has no links, so its end's parents are looked up.
  void trace_from_outer_layer(i32 depth) {
    const Node end = ball_.nodes[ring_[depth + 1]];
    for (i64 bond = job_.graph.starts[end.atom]; bond < job_.graph.starts[end.atom + 1]; ++bond) {
      const i32 v = ball_.find({end.shift + job_.graph.shifts[bond], job_.graph.partners[bond]});
      if (v >= 0 && ball_.depths[v] == depth - 1) trace(v, depth + 2);
    }
  }

  void trace(i32 u, i32 size) {
    const i32 depth = ball_.depths[u];
    ring_[depth + 1] = u;
    if (depth == 0) return emit(size);
    for (const i32 v : ball_.links(u)) {
      if (ball_.depths[v] == depth - 1) trace(v, size);
    }
  }

  void primitive() {
    const i32 reach = find_branches();
    marks_.assign(ball_.size(), 0), mark_ = 0;
    for (i32 u = 1; u < ball_.size() && ball_.depths[u] <= reach; ++u) {
      if (!branches_[u]) continue;
      const i32 depth = ball_.depths[u];
      ring_[depth] = u;
      if (several(branches_[u])) descend(2 * depth, depth, depth);
      if (ball_.bipartite || 2 * depth == job_.max_size) continue;
      for (const i32 v : ball_.links(u)) {
        if (v < u || ball_.depths[v] != depth || !branches_[v]) continue;
        ring_[depth + 1] = v;
        if (several(branches_[u] | branches_[v])) descend(2 * depth + 1, depth, depth + 1);
      }
    }
  }

  // A node's branches are the root's bonds by which a shortest path of nodes above the root comes
  // to it. Returns the depth to which there are two.
  i32 find_branches() {
    ball_.start({0, root_});
    branches_.assign(1, 0);
    const i32 half = job_.max_size / 2;
    for (i32 depth = 1; depth <= half; ++depth) {
      const i32 first = ball_.outer();
      grow();
      branches_.resize(ball_.size());
      u64 living = 0;
      for (i32 u = first; u < ball_.outer(); ++u) {
        if (u && !branches_[u]) continue;
        for (const i32 v : ball_.links(u)) {
          if (v < ball_.outer() || !above_root(v)) continue;
          living |= branches_[v] |= u ? branches_[u] : u64(1) << (v - 1);
        }
      }
      if (!several(living)) return depth - 1;
    }
    ball_.expand(false, [&](i32 u) { return job_.max_size % 2 || several(branches_[u]); });
    return half;
  }

  // The ring's places `low` to `high` are filled; the longer arm takes a step towards the root.
  void descend(i32 size, i32 low, i32 high) {
    const i32 half = size / 2;
    if (low == 1 && high == size - 1) {
      for (i32 place = 1; place < half && size % 2; ++place) {
        if (nearer(ring_[place], ring_[place + half + 1], half)) return;
      }
      return emit(size);
    }
    const bool left = low >= size - high;
    const i32 end = ring_[left ? low : high], place = left ? low - 1 : high + 1;
    const i32 span = smaller(high - low + 1, half),
              across = ring_[left ? place + span : place - span];
    for (const i32 v : ball_.links(end)) {
      spend(1);
      if (ball_.depths[v] >= ball_.depths[end] || !branches_[v]) continue;
      if (!left && high == half && v <= ring_[low]) continue;  // the mirror image
      if (!several(branches_[v] | branches_[ring_[left ? high : low]])) continue;
      if (nearer(v, across, span)) continue;
      ring_[place] = v;
      descend(size, low - left, high + !left);
    }
  }

  // Whether fewer than `length` bonds join two nodes that `length` bonds do. From both ends.
  bool nearer(i32 a, i32 b, i32 length) {
    if (a == b) return true;
    mark_ += 2;
    marks_[a] = mark_, marks_[b] = mark_ + 1;
    fronts_[0].assign(1, a), fronts_[1].assign(1, b);
    for (i32 steps = length - 1 - ball_.bipartite; steps > 0; --steps) {
      const u32 side = fronts_[1].size() < fronts_[0].size();
      next_.clear();
      spend(4 * i64(fronts_[side].size()));
      for (const i32 u : fronts_[side]) {
        for (const i32 v : ball_.links(u)) {
          if (marks_[v] == mark_ + !side) return true;
          if (marks_[v] >= mark_ || steps == 1) continue;
          marks_[v] = mark_ + side;
          next_.push_back(v);
        }
      }
      fronts_[side].swap(next_);
    }
    return false;
  }

  const RingJob& job_;
  FoundRings& found_;
  Ball ball_;
  i32 root_ = 0, ring_[kMaxRing + 1];
  i64 left_ = 0;
  std::vector<char> free_;
  std::vector<u64> branches_;
  std::vector<u32> marks_;
  u32 mark_ = 0;
  std::vector<i32> fronts_[2], next_;
};

}  // namespace

FoundRings find_rings(const RingJob& job, const i32* roots, i64 count) {
  FoundRings found;
  Searcher searcher(job, found);
  for (const i32* root = roots; root < roots + count; ++root) {
    try {
      searcher.search(*root);
    } catch (const Exhausted&) {
      found.exhausted = *root;
      break;
    }
  }
  return found;
}

}  // namespace gpuice
