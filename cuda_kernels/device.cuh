// What the .cu entry points share. The loader compiles each with GS_T as the type of y.
#pragma once
#include "common.cuh"

#ifndef GS_T
#define GS_T double
#endif

// Every kernel runs in one-dimensional blocks of THREADS, and gives the same result on any grid.
// Asking for only two resident blocks keeps the compiler from spilling registers to fit more.
#define GS_KERNEL extern "C" __global__ void __launch_bounds__(gs::THREADS, 2)

// Grid-stride loops: over items with a thread each, and over items with a block each.
#define GS_FOR_THREADS(i, count)                                                  \
  for (gs::u64 i = gs::u64(blockIdx.x) * gs::THREADS + threadIdx.x; i < (count); \
       i += gs::u64(gridDim.x) * gs::THREADS)
#define GS_FOR_BLOCKS(i, count) for (gs::u64 i = blockIdx.x; i < (count); i += gridDim.x)

namespace gs {

constexpr int THREADS = 256;
// Items that a block reduces before it touches a total.
[[maybe_unused]] constexpr u32 SEGMENT = 16 * THREADS;

using Measurement = GS_T;

template <class T> __device__ __forceinline__ void atomic_add(T* total, T amount) {
  atomicAdd(total, amount);
}
__device__ __forceinline__ void atomic_add(i64* total, i64 amount) {
  atomicAdd(reinterpret_cast<u64*>(total), u64(amount));
}

GS_INLINE u64 ceil_div(u64 a, u64 b) { return (a + b - 1) / b; }

}  // namespace gs
