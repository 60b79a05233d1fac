// The power spectra of exp(i k·r(t)), summed. See gpuice/ops/modes/cuda_in_time.py.
//
// A block takes a run of atoms of one species, and a run of wave vectors of one group. Its atoms'
// series lie side by side in shared memory, as [time, atom], and are transformed together, by
// decimation in frequency. Their paths, and the power, stay in registers from vector to vector.
#include "common/phases.h"
#include "cuda/runs.h"
#include "cuda/threads.h"

namespace gpuice {

constexpr int kSelfThreads = 512;
constexpr int kSelfPoints = 4096;                             // of all series of a block
constexpr int kButterflies = kSelfPoints / 4 / kSelfThreads;  // of a thread, in each pass

// Laid out as _SELF_JOB there.
struct SelfJob {
  i32 frames, atoms;  // the shape of `turns`
  i32 side_bits;      // 2^side_bits series of kSelfPoints / 2^side_bits points: 16 or more
  i32 vector_runs, groups, first_atom_run;
};

using Point = ComplexOf<float>;

// The four points of a butterfly. The place of each is scrambled within its sixteen, so that at
// any distance sixteen threads in a row reach sixteen different pairs of banks.
struct Corners {
  i32 first, distance;
  GPUICE_METHOD Corners(int own, i32 distance) : distance(distance) {
    const i32 number = own * kSelfThreads + threadIdx.x, low = number & (distance - 1);
    first = 4 * (number - low) + low;
  }
  GPUICE_METHOD i32 place(int corner) const { return first + corner * distance; }
  GPUICE_METHOD Point& operator[](int corner) const {
    return reinterpret_cast<Point*>(shared_memory)[place(corner) ^ (place(corner) >> 4 & 3) * 5];
  }
};

// `twiddles[k]` is exp(-2πi k / length).
GPUICE_FN void store_turned(const Corners& to, const Quartet<float>& x, const Point* twiddles,
                            i32 side_bits) {
  const i32 k = ((to.first & (to.distance - 1)) >> side_bits) * (kSelfPoints / 4 / to.distance);
  const Point k2 = x.k2 * twiddles[2 * k], k1 = x.k1 * twiddles[k], k3 = x.k3 * twiddles[3 * k];
  to[0] = x.k0, to[1] = k2, to[2] = k1, to[3] = k3;
}

// Adds to `power`, which is [species, group, bit-reversed frequency].
__global__ void __launch_bounds__(kSelfThreads, 1)
    sum_self_power(SelfJob job, const i32* turns, const i32* order, const i32* atom_runs,
                   const i32* indices, const i32* vector_runs,
                   const float* __restrict__ twiddle_parts, double* power) {
  const Point* const twiddles = reinterpret_cast<const Point*>(twiddle_parts);
  const Run atoms = Run::of(atom_runs, job.first_atom_run + blockIdx.x / job.vector_runs);
  const Run vectors = Run::of(vector_runs, blockIdx.x % job.vector_runs);
  const i32 side = 1 << job.side_bits, series = threadIdx.x & (side - 1);
  // A thread's points are all of one series. Those from here on are zeros.
  const i32 filled = series < atoms.count ? job.frames << job.side_bits : 0;
  const i32* const start = turns + 3 * i64(order[atoms.first + (filled ? series : 0)]);

  u32 path[kButterflies][4][3];
  GPUICE_UNROLL
  for (int own = 0; own < kButterflies; ++own) {
    GPUICE_UNROLL
    for (int corner = 0; corner < 4; ++corner) {
      const i32 place = Corners(own, kSelfPoints / 4).place(corner);
      const i64 frame = place < filled ? place >> job.side_bits : 0;
      GPUICE_UNROLL
      for (int axis = 0; axis < 3; ++axis) {
        path[own][corner][axis] = start[3 * frame * job.atoms + axis];
      }
    }
  }

  float sums[kButterflies][4] = {};
  for (i64 vector = vectors.first; vector < vectors.first + vectors.count; ++vector) {
    const i32 index[3] = {indices[3 * vector], indices[3 * vector + 1], indices[3 * vector + 2]};
    GPUICE_UNROLL
    for (int own = 0; own < kButterflies; ++own) {
      const Corners points(own, kSelfPoints / 4);
      Point z[4] = {};
      GPUICE_UNROLL
      for (int corner = 0; corner < 4; ++corner) {
        const u32* const r = path[own][corner];
        if (points.place(corner) < filled) {
          z[corner] = quick_phase_of_turns(turns_at(index, r[0], r[1], r[2]));
        }
      }
      store_turned(points, butterfly(z[0], z[1], z[2], z[3]), twiddles, job.side_bits);
    }
    __syncthreads();  // the first pass is in
    GPUICE_UNROLL
    for (int distance = kSelfPoints / 16; distance > 1; distance /= 4) {
      if (distance <= side) break;
      Quartet<float> x[kButterflies];  // all are read first, so that the reads overlap
      GPUICE_UNROLL
      for (int own = 0; own < kButterflies; ++own) {
        const Corners z(own, distance);
        x[own] = butterfly(z[0], z[1], z[2], z[3]);
      }
      GPUICE_UNROLL
      for (int own = 0; own < kButterflies; ++own) {
        store_turned(Corners(own, distance), x[own], twiddles, job.side_bits);
      }
      __syncthreads();  // so is this one
    }
    GPUICE_UNROLL
    for (int own = 0; own < kButterflies; ++own) {
      const Corners z(own, side);
      const Point a = z[0], b = z[1], c = z[2], d = z[3];
      // A length that is no power of four ends with transforms of two points.
      const Quartet<float> x =
          job.side_bits % 2 ? Quartet<float>{a + b, a - b, c + d, c - d} : butterfly(a, b, c, d);
      sums[own][0] += x.k0.norm2(), sums[own][1] += x.k2.norm2();
      sums[own][2] += x.k1.norm2(), sums[own][3] += x.k3.norm2();
    }
    __syncthreads();  // the points have been read
  }

  float* const each = reinterpret_cast<float*>(shared_memory);
  GPUICE_UNROLL
  for (int own = 0; own < kButterflies; ++own) {
    GPUICE_UNROLL
    for (int corner = 0; corner < 4; ++corner) {
      each[Corners(own, side).place(corner)] = sums[own][corner];
    }
  }
  __syncthreads();  // each series' power is in
  const i32 length = kSelfPoints >> job.side_bits;
  for (i32 k = threadIdx.x; k < length; k += kSelfThreads) {
    double total = 0;
    // Each thread starts with another series, and so mostly in another bank.
    for (i32 n = 0; n < side; ++n) total += each[k * side + ((n + k) & (side - 1))];
    atomicAdd(power + (i64(atoms.key) * job.groups + vectors.key) * length + k, total);
  }
}

}  // namespace gpuice
