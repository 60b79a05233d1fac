#include "cpu/cell_list.h"

#include <algorithm>
#include <cstdint>
#include <numeric>

#if defined(__linux__)
#include <sys/mman.h>
#endif

namespace gpuice {
namespace {

// As NumPy does for its large arrays: a fault for each small page slows the first writes.
void ask_for_huge_pages([[maybe_unused]] void* start, [[maybe_unused]] size_t bytes) {
#if defined(MADV_HUGEPAGE)
  constexpr uintptr_t kHuge = 2 << 20;
  const uintptr_t first = (uintptr_t(start) + kHuge - 1) / kHuge * kHuge;
  const uintptr_t end = (uintptr_t(start) + bytes) / kHuge * kHuge;
  if (first < end) madvise(reinterpret_cast<void*>(first), end - first, MADV_HUGEPAGE);
#endif
}

// Only the padding is zeroed: the threads that fill the rest are the first to touch it.
template <class T>
std::unique_ptr<T[]> padded(i64 count) {
  std::unique_ptr<T[]> array(new T[count + kPadding]);
  ask_for_huge_pages(array.get(), count * sizeof(T));
  std::fill_n(array.get() + count, kPadding, T());
  return array;
}

// A stable counting sort of `order` (null: 0, 1, 2...) by digit(atom), which is below `digits`.
// Leaves in `starts` where each digit begins.
template <class Digit>
std::unique_ptr<i32[]> sort_by(const i32* order, i32 count, i64 digits, Digit digit,
                               std::vector<i32>& starts, const Poll& poll) {
  starts.assign(digits + 2, 0);
  auto sorted = padded<i32>(count);
  for_ranges(count, 1, poll, [&](i64 begin, i64 end) {
    for (i64 i = begin; i < end; ++i) ++starts[digit(i) + 2];
  });
  std::partial_sum(starts.begin(), starts.end(), starts.begin());
  for_ranges(count, 1, poll, [&](i64 begin, i64 end) {
    for (i64 i = begin; i < end; ++i) {
      const i32 atom = order ? order[i] : i32(i);
      sorted[starts[digit(atom) + 1]++] = atom;
    }
  });
  return sorted;
}

// As `wrap_and_locate`, but in half the time for atoms that are within the cell already.
struct Locator {
  const Grid grid;
  const double* positions;
  int misses = 0;  // in a row; after a few it stops trying, but for every so many atoms

  GPUICE_METHOD i64 operator()(i64 atom, double position[3]) {
    std::copy_n(positions + 3 * atom, 3, position);
    if (misses < 2 || misses % 64 == 0) {
      double f[3];
      for (int k = 0; k < 3; ++k) {
        f[k] = position[0] * grid.inverse[0][k] + position[1] * grid.inverse[1][k] +
               position[2] * grid.inverse[2][k] - grid.low[k];
      }
      if (smaller(f[0], smaller(f[1], f[2])) >= 0 && larger(f[0], larger(f[1], f[2])) < 1) {
        i64 key = misses = 0;
        for (int k = 0; k < 3; ++k) key = key * grid.shape[k] + i32(f[k] * grid.shape[k]);
        return key;
      }
    }
    ++misses;
    return wrap_and_locate(grid, position);
  }
};

}  // namespace

CellList::CellList(const Grid& grid, const InputAtoms& input, int threads, const Poll& poll)
    : count_(input.count) {
  keys_ = padded<i64>(count_);
  for_ranges(count_, threads, poll, [&](i64 begin, i64 end) {
    Locator locate = {grid, input.positions};
    double position[3];
    for (i64 i = begin; i < end; ++i) keys_[i] = locate(i, position);
  });
  order_ = sort(keys_.get(), i64(grid.shape[0]) * grid.shape[1] * grid.shape[2], poll);

  for (auto& axis : position_) axis = padded<double>(count_);
  species_ = padded<i32>(count_);
  if (input.molecules) molecules_ = padded<i32>(count_);
  // Wrapping a second time costs less than keeping an unsorted copy.
  for_ranges(count_, threads, poll, [&](i64 begin, i64 end) {
    Locator locate = {grid, input.positions};
    double position[3];
    for (i64 i = begin; i < end; ++i) {
      const i64 ahead = order_[i + kPadding];
      __builtin_prefetch(input.positions + 3 * ahead);
      __builtin_prefetch(input.species + ahead);
      keys_[i] = locate(order_[i], position);
      for (int k = 0; k < 3; ++k) position_[k][i] = position[k];
      species_[i] = input.species[order_[i]];
      if (molecules_) molecules_[i] = input.molecules[order_[i]];
    }
  });
  cut_groups(grid);
}

std::unique_ptr<i32[]> CellList::sort(const i64* keys, i64 cells, const Poll& poll) {
  if (cells <= 4 * i64(count_) + 4096) {
    return sort_by(nullptr, count_, cells, [&](i64 i) { return keys[i]; }, starts_, poll);
  }
  // Mostly empty space: a radix sort, and no table of cells.
  constexpr int kBits = 12;
  std::unique_ptr<i32[]> order;
  std::vector<i32> starts;
  for (int shift = 0; (cells - 1) >> shift; shift += kBits) {
    const auto digit = [&](i64 i) { return keys[i] >> shift & ((1 << kBits) - 1); };
    order = sort_by(order.get(), count_, 1 << kBits, digit, starts, poll);
  }
  return order;
}

void CellList::cut_groups(const Grid& grid) {
  i64 stretch_end = 0;
  for (i32 i = 0; i < count_; ++i) {
    if (keys_[i] >= stretch_end) {
      const i64 along = keys_[i] % grid.shape[2];
      const i64 next = (along / grid.group_span + 1) * grid.group_span;
      stretch_end = keys_[i] - along + smaller<i64>(next, grid.shape[2]);
      group_starts_.push_back(i);
    } else if (i - group_starts_.back() == grid.group_size) {
      group_starts_.push_back(i);
    }
  }
  group_starts_.push_back(count_);
}

SortedAtoms CellList::view() const {
  return {{position_[0].get(), position_[1].get(), position_[2].get()},
          species_.get(),
          molecules_.get(),
          {keys_.get(), starts_.empty() ? nullptr : starts_.data(), count_},
          group_starts_.data(),
          i32(group_starts_.size() - 1)};
}

CellLists::CellLists(std::vector<Grid> grids, const InputAtoms& input, i32 species, int threads,
                     const Poll& poll)
    : grids_(std::move(grids)), atoms_(input.count), species_(species), lists_(grids_.size()) {
  if (frames() == 1) {
    lists_[0] = std::make_unique<CellList>(grids_[0], input, threads, poll);
    return;
  }
  // Each thread sorts the frames that start within its range of atoms.
  const Poll unwatched = [](double) {};
  for_ranges(frames() * atoms_, threads, poll, [&](i64 begin, i64 end) {
    for (i64 frame = (begin + atoms_ - 1) / atoms_; frame * atoms_ < end; ++frame) {
      InputAtoms own = input;
      own.positions += 3 * frame * atoms_;
      lists_[frame] = std::make_unique<CellList>(grids_[frame], own, 1, unwatched);
    }
  });
}

}  // namespace gpuice
