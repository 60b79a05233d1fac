// Items that have been sorted by a key, in runs of one key each. See gpuice/ops/modes/runs.py.
#pragma once

#include "common/base.h"

namespace gpuice {

struct Run {
  i32 first, count, key;

  // `runs` is [run, 3].
  GPUICE_FN Run of(const i32* runs, i64 run) {
    return {runs[3 * run], runs[3 * run + 1], runs[3 * run + 2]};
  }
};

}  // namespace gpuice
