// Binds a work of common/work.h as `name(items, threads, counts, sums, highest, *arguments)`.
// Types are checked, and sizes are trusted, as they are on a GPU: gpuice/ops lays out the arrays.
#pragma once

#include <tuple>
#include <type_traits>

#include "cpu/binding.h"
#include "cpu/each_item.h"

namespace gpuice {

template <class T>
using Flat = nb::ndarray<T, nb::c_contig, nb::device::cpu>;

template <class T>
Flat<T> flat_array(nb::handle given) {
  Flat<T> array;
  require(given.is_none() || nb::try_cast(given, array, false),
          "an array has the wrong type, or is not contiguous");
  return array;
}

template <class T>
T work_argument(nb::handle given) {
  if constexpr (std::is_pointer_v<T>) {
    return flat_array<std::remove_pointer_t<T>>(given).data();  // the caller's tuple keeps it
  } else if constexpr (std::is_class_v<T>) {
    return unpack<T>(nb::cast<nb::bytes>(given.attr("tobytes")()));
  } else {
    return nb::cast<T>(given);
  }
}

template <auto Work, class... Parameters, size_t... Place>
void run_work(const nb::args& given, std::index_sequence<Place...>) {
  require(given.size() == 5 + sizeof...(Parameters), "the number of arguments is wrong");
  const i64 items = nb::cast<i64>(given[0]);
  const int threads = nb::cast<int>(given[1]);
  const auto counts = flat_array<i64>(given[2]);
  const auto sums = flat_array<double>(given[3]);
  const auto highest = flat_array<u64>(given[4]);
  const std::tuple<Parameters...> arguments{work_argument<Parameters>(given[5 + Place])...};
  const TableSizes sizes = {i64(counts.size()), i64(sums.size()), i64(highest.size())};
  const nb::gil_scoped_release released;
  each_item(items, threads, {counts.data(), sums.data(), highest.data()}, sizes,
            [&](Items run, ThreadTables tables) {
              Work(Items{run.first, run.stop, 1}, tables, std::get<Place>(arguments)...);
            });
}

template <auto Work, class... Parameters>
void bind_work(nb::module_& module, const char* name,
               void (*)(Items, ThreadTables&, Parameters...)) {
  module.def(name, [](nb::args given) {
    run_work<Work, Parameters...>(given, std::index_sequence_for<Parameters...>());
  });
}

#define GPUICE_BIND_WORK(module, name) \
  bind_work<name<ThreadTables>>(module, #name, name<ThreadTables>)

}  // namespace gpuice
