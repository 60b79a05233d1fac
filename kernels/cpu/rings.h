// The rings that start at some atoms. gpuice/ops/rings/contract.py has the contract.
#pragma once

#include <vector>

#include "cpu/ball.h"

namespace gpuice {

constexpr int kMaxDegree = 64, kMaxRing = 100;  // as in gpuice/ops/neighbors/graph.py and rings.py

enum class Definition : i32 { kAll, kKing, kGuttman, kPrimitive };

struct RingJob {
  Graph graph;
  const i32* ranks;
  Definition definition;
  i32 max_size;
  i64 budget;  // steps for each root
};

struct FoundRings {
  std::vector<i32> sizes, atoms;
  std::vector<i64> shifts;
  i64 missed = 0;
  i32 exhausted = -1;  // the root at which the budget ran out, and the search stopped
};

FoundRings find_rings(const RingJob& job, const i32* roots, i64 count);

}  // namespace gpuice
