// Atoms wrapped, sorted by grid cell and cut into groups.
#pragma once

#include <memory>
#include <vector>

#include "cpu/sweep.h"
#include "cpu/threads.h"

namespace gpuice {

struct InputAtoms {
  const double* positions;  // (count, 3)
  const i32* species;
  const i32* molecules;  // or null
  i32 count;
};

class CellList {
 public:
  CellList(const Grid& grid, const InputAtoms& input, int threads, const Poll& poll);
  SortedAtoms view() const;
  const i32* order() const { return order_.get(); }  // each sorted atom's place in the input

 private:
  std::unique_ptr<i32[]> sort(const i64* keys, i64 cells, const Poll& poll);
  void cut_groups(const Grid& grid);

  i32 count_;
  std::unique_ptr<double[]> position_[3];
  std::unique_ptr<i32[]> order_, species_, molecules_;
  std::unique_ptr<i64[]> keys_;
  std::vector<i32> starts_, group_starts_;
};

}  // namespace gpuice
