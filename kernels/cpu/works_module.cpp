// The works that the cpu backend runs.
#include "common/positions.h"
#include "cpu/bind_work.h"

namespace gpuice {

void bind_works(nb::module_& module) { GPUICE_BIND_WORK(module, read_positions); }

}  // namespace gpuice
