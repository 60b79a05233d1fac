// Each atom's step to its nearest image: the twin of gpuice/ops/steps/contract.py.
#pragma once

#include "common/base.h"

namespace gpuice {

struct StepJob {
  const double* before;  // (atoms, 3)
  const double* now;
  const double* shares;
  double basis[3][3], inverse[3][3];
  i64 atoms;
};

// Fills in `steps`, which has a row for each axis, and then the three means and the longest step.
template <class Real>
void take_steps(const StepJob job, i64 first, i64 end, Real* steps, double* summary) {
  constexpr double kRound = 6755399441055744.0;  // adding 1.5 * 2^52 rounds to an integer
  double drift[3] = {}, longest = 0;
  bool is_periodic = false;
  for (int n = 0; n < 9; ++n) is_periodic |= job.inverse[n / 3][n % 3] != 0;
  for (i64 atom = first; atom < end; ++atom) {
    double step[3], crossings[3] = {};
    for (int k = 0; k < 3; ++k) step[k] = job.now[3 * atom + k] - job.before[3 * atom + k];
    for (int k = 0; k < 3 && is_periodic; ++k) {
      const double fraction =
          step[0] * job.inverse[0][k] + step[1] * job.inverse[1][k] + step[2] * job.inverse[2][k];
      crossings[k] = (fraction + kRound) - kRound;
      longest = larger(longest, __builtin_fabs(fraction - crossings[k]));
    }
    for (int k = 0; k < 3; ++k) {
      if (is_periodic) {
        step[k] -= crossings[0] * job.basis[0][k] + crossings[1] * job.basis[1][k] +
                   crossings[2] * job.basis[2][k];
      }
      steps[k * job.atoms + atom] = Real(step[k]);
      drift[k] += job.shares[atom] * step[k];
    }
  }
  for (int k = 0; k < 3; ++k) summary[k] = drift[k];
  summary[3] = longest;
}

}  // namespace gpuice
