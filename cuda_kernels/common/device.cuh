// What the .cu entry points share. The loader compiles each with GS_T as the type of y.
#pragma once
#include "common.cuh"

#ifndef GS_T
#define GS_T double
#endif

// Every kernel runs in one-dimensional blocks of THREADS, and gives the same result on any grid.
// Asking for only two resident blocks keeps the compiler from spilling registers to fit more.
#ifndef GS_RESIDENT
#define GS_RESIDENT 2
#endif
#define GS_KERNEL extern "C" __global__ void __launch_bounds__(gs::THREADS, GS_RESIDENT)

// Grid-stride loops: over items with a thread each, and over items with a block each.
#define GS_FOR_THREADS(i, count)                                                  \
  for (gs::u64 i = gs::u64(blockIdx.x) * gs::THREADS + threadIdx.x; i < (count); \
       i += gs::u64(gridDim.x) * gs::THREADS)
#define GS_FOR_BLOCKS(i, count) for (gs::u64 i = blockIdx.x; i < (count); i += gridDim.x)

namespace gs {

constexpr int THREADS = 256, WARP = 32;
[[maybe_unused]] constexpr u32 WHOLE_WARP = ~0u;
// Items that a block reduces before it touches a total.
[[maybe_unused]] constexpr u32 SEGMENT = 16 * THREADS;

using Measurement = GS_T;
using Amount = Value<Measurement>;

template <class T> __device__ __forceinline__ void atomic_add(T* total, T amount) {
  atomicAdd(total, amount);
}
__device__ __forceinline__ void atomic_add(i64* total, i64 amount) {
  atomicAdd(reinterpret_cast<u64*>(total), u64(amount));
}

__device__ __forceinline__ int lane_of_thread() { return threadIdx.x % WARP; }

// Every thread of a warp must call these three together. Each makes at most one atomic for the warp.
template <class T> __device__ __forceinline__ void add_to_total(T* total, T own) {
  for (int step = WARP / 2; step; step /= 2) own += __shfl_xor_sync(WHOLE_WARP, own, step);
  if (lane_of_thread() == 0 && own != 0) atomicAdd(total, own);
}

template <class T> __device__ __forceinline__ void raise_total(T* total, T own) {
  for (int step = WARP / 2; step; step /= 2) own = greater(own, __shfl_xor_sync(WHOLE_WARP, own, step));
  if (lane_of_thread() == 0 && own != 0) atomicMax(total, own);
}

// A place in a list of length `*taken`, for each thread that `wants` one.
template <class T> __device__ __forceinline__ T take_places(T* taken, bool wants) {
  const u32 wanting = __ballot_sync(WHOLE_WARP, wants);
  const T first = lane_of_thread() == 0 && wanting ? atomicAdd(taken, T(__popc(wanting))) : 0;
  return __shfl_sync(WHOLE_WARP, first, 0) + __popc(wanting & ((1u << lane_of_thread()) - 1));
}

GS_INLINE u64 ceil_div(u64 a, u64 b) { return (a + b - 1) / b; }

}  // namespace gs
