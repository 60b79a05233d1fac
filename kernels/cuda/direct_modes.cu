// The density modes as the sum itself. See gpuice/ops/modes/cuda.py.
//
// A block holds a run of atoms of one species in shared memory. The threads of a warp have a wave
// vector each, and read the same atom at once. No phase leaves the registers.
#include "common/fractions.h"
#include "cuda/runs.h"
#include "cuda/threads.h"

namespace gpuice {

constexpr int kDirectThreads = 256;
constexpr int kFewTerms = 64;  // so many are added in single precision

// Laid out as _DIRECT_JOB there.
struct DirectJob {
  i32 runs, vectors, species;
  i32 lanes;   // vectors that a block takes at once; its further threads share the atoms
  i32 shares;  // blocks among which the vectors of a run are dealt
};

template <class Real>
struct HeldAtom;

template <>
struct alignas(16) HeldAtom<float> {
  u32 x, y, z, unused;
  GPUICE_FN HeldAtom at(const Arrow& own) {
    return {as_turns(own.x), as_turns(own.y), as_turns(own.z), 0};
  }
  GPUICE_METHOD ComplexOf<float> term(const i32* index) const {
    return phase_of_turns(turns_at(index, x, y, z));
  }
};

template <>
struct HeldAtom<double> {
  double fractions[3];
  GPUICE_FN HeldAtom at(const Arrow& own) {
    return {{less_whole_turns(own.x), less_whole_turns(own.y), less_whole_turns(own.z)}};
  }
  GPUICE_METHOD ComplexOf<double> term(const i32* index) const {
    return phase<double>(turns_at(index, fractions));
  }
};

// Adds to `modes`, which is [frame, vector, species, 2]. `turns` is [frame, atom, 3], or null.
template <class Real>
__global__ void __launch_bounds__(kDirectThreads, 2)
    sum_modes(DirectJob job, Fractions atoms, const i32* order, const i32* runs, const i32* indices,
              double* modes, i32* turns) {
  HeldAtom<Real>* const held = reinterpret_cast<HeldAtom<Real>*>(shared_memory);
  const i32 share = blockIdx.x % job.shares, task = blockIdx.x / job.shares;
  const i64 frame = task / job.runs;
  const Run run = Run::of(runs, task % job.runs);
  for (i32 place = threadIdx.x; place < run.count; place += kDirectThreads) {
    const i32 atom = order[run.first + place];
    const Arrow own = atoms.of(frame, atom);
    held[place] = HeldAtom<Real>::at(own);
    if (turns && share == 0) store_turns(own, turns, frame * atoms.positions.atoms_a_frame + atom);
  }
  __syncthreads();  // the atoms are in

  const i32 slices = kDirectThreads / job.lanes, slice = threadIdx.x / job.lanes;
  const i32 begin = run.count * slice / slices, end = run.count * (slice + 1) / slices;
  for (i64 vector = share * job.lanes + threadIdx.x % job.lanes;
       vector < job.vectors && begin < end; vector += job.shares * job.lanes) {
    const i32 index[3] = {indices[3 * vector], indices[3 * vector + 1], indices[3 * vector + 2]};
    ComplexOf<double> sum = {0, 0};
    for (i32 first = begin; first < end; first += kFewTerms) {
      ComplexOf<Real> few = {0, 0};
      const i32 stop = smaller(end, first + kFewTerms);
      for (i32 place = first; place < stop; ++place) {
        const HeldAtom<Real> atom = held[place];
        few = few + atom.term(index);
      }
      sum.re += few.re, sum.im += few.im;
    }
    double* const mode = modes + 2 * ((frame * job.vectors + vector) * job.species + run.key);
    atomicAdd(mode, sum.re), atomicAdd(mode + 1, sum.im);
  }
}

}  // namespace gpuice
