// The works that the cpu backend runs.
#include "common/chill.h"
#include "common/components.h"
#include "common/hydrogens.h"
#include "common/order.h"
#include "common/positions.h"
#include "common/profiles.h"
#include "common/steps.h"
#include "common/tetrahedral.h"
#include "cpu/bind_work.h"

namespace gpuice {

void bind_works(nb::module_& module) {
  GPUICE_BIND_WORK(module, read_positions);
  GPUICE_BIND_WORK(module, find_heights);
  GPUICE_BIND_WORK(module, add_partners);
  GPUICE_BIND_WORK(module, correlate_partners);
  GPUICE_BIND_WORK(module, sum_order);
  GPUICE_BIND_WORK(module, count_twists);
  GPUICE_BIND_WORK(module, label_ice);
  GPUICE_BIND_WORK(module, mark_labels);
  GPUICE_BIND_WORK(module, plant_forest);
  GPUICE_BIND_WORK(module, join_bonds);
  GPUICE_BIND_WORK(module, label_parts);
  GPUICE_BIND_WORK(module, count_parts);
  GPUICE_BIND_WORK(module, count_in_largest);
  GPUICE_BIND_WORK(module, find_owners);
  GPUICE_BIND_WORK(module, search_cones);
  GPUICE_BIND_WORK(module, count_bond_ends);
  GPUICE_BIND_WORK(module, tally_bond_ends);
  GPUICE_BIND_WORK(module, measure_tetrahedra);
  GPUICE_BIND_WORK(module, list_hydrogens);
  GPUICE_BIND_WORK(module, measure_torsions);
  GPUICE_BIND_WORK(module, sum_measure);
  GPUICE_BIND_WORK(module, take_steps);
  GPUICE_BIND_WORK(module, find_extents);
  GPUICE_BIND_WORK(module, take_changing_steps);
  GPUICE_BIND_WORK(module, find_slices);
  GPUICE_BIND_WORK(module, tally_slots);
}

}  // namespace gpuice
