// The Smith normal form. It takes the steps of `smith` in gpuice/geometry/integer.py, because the
// order of a stored grid's points depends on them.
#pragma once

#include <optional>
#include <utility>

#include "common/integer.h"

namespace gpuice {

// left * matrix * right is the diagonal of `sizes`. Each size divides the next; zeros come last.
struct SmithForm {
  WholeMatrix left;
  WholeVector sizes;
  WholeMatrix right;
};

class SmithSteps {
 public:
  explicit SmithSteps(const WholeMatrix& matrix) : m_(matrix) {}

  // Nothing if an entry outgrows 64 bits.
  std::optional<SmithForm> run() {
    for (int k = 0; k < 3; ++k) {
      while (!overflow_ && place_pivot(k)) {
        if (!clear_around(k)) continue;
        const int stray = row_not_divided(k);
        if (stray < 0) break;
        subtract_row(k, -1, stray);
      }
      if (m_[k][k] < 0) m_[k] = -1 * m_[k], left_[k] = -1 * left_[k];
    }
    if (overflow_) return std::nullopt;
    return SmithForm{left_, {{m_[0][0], m_[1][1], m_[2][2]}}, right_};
  }

 private:
  // Moves the smallest entry of the remaining block to its corner. False if all are zero.
  bool place_pivot(int k) {
    int row = -1, column = -1;
    for (int i = k; i < 3; ++i) {
      for (int j = k; j < 3; ++j) {
        if (m_[i][j] && (row < 0 || absolute(m_[i][j]) < absolute(m_[row][column]))) {
          row = i, column = j;
        }
      }
    }
    if (row < 0) return false;
    std::swap(m_[k], m_[row]), std::swap(left_[k], left_[row]);
    for (int i = 0; i < 3; ++i) {
      std::swap(m_[i][k], m_[i][column]), std::swap(right_[i][k], right_[i][column]);
    }
    return true;
  }

  // Leaves remainders below and right of the pivot. True if they are all zero.
  bool clear_around(int k) {
    const i64 pivot = m_[k][k];
    bool clear = true;
    for (int other = k + 1; other < 3; ++other) {
      subtract_row(other, quotient(m_[other][k], pivot), k);
      const i64 times = quotient(m_[k][other], pivot);
      for (int i = 0; i < 3; ++i) {
        subtract(m_[i][other], times, m_[i][k]), subtract(right_[i][other], times, right_[i][k]);
      }
      clear = clear && !m_[other][k] && !m_[k][other];
    }
    return clear;
  }

  int row_not_divided(int k) const {
    for (int i = k; i < 3; ++i) {
      for (int j = k; j < 3; ++j) {
        if (m_[i][j] % m_[k][k]) return i;
      }
    }
    return -1;
  }

  void subtract_row(int row, i64 times, int other) {
    for (int j = 0; j < 3; ++j) {
      subtract(m_[row][j], times, m_[other][j]), subtract(left_[row][j], times, left_[other][j]);
    }
  }

  void subtract(i64& entry, i64 times, i64 other) {
    constexpr __int128 kLimit = i64(1) << 62;
    const __int128 exact = entry - __int128(times) * other;
    if (-kLimit < exact && exact < kLimit) {
      entry = i64(exact);
    } else {
      overflow_ = true;
    }
  }

  static i64 quotient(i64 x, i64 n) { return n > 0 ? floor_div(x, n) : floor_div(-x, -n); }

  WholeMatrix m_, left_ = identity_matrix(), right_ = identity_matrix();
  bool overflow_ = false;
};

inline std::optional<SmithForm> smith(const WholeMatrix& matrix) {
  return SmithSteps(matrix).run();
}

}  // namespace gpuice
