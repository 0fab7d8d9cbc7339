// Adding whole weights to word cells through shared memory.
#include "../common/device.cuh"
#include "words.cuh"

using namespace gs;

constexpr u32 SLICE_LANES = 12288;  // 48 KiB, which every card gives a block without being asked

// A block holds a slice of one table as 32-bit lanes, and reads one of `shares` of the keys. A thread
// hashes a key, and its warp adds each one that falls in the slice, a lane for each thread. Whatever
// a lane cannot hold goes straight to `totals`, so no weight and no repeat can overflow it.
GS_KERNEL add_slices(const u64* __restrict__ descriptor, i64* totals, const u64* __restrict__ keys,
                     const Amount* __restrict__ values, u64 stride, u64 count, u32 shares) {
  __shared__ u32 lanes[SLICE_LANES];
  const Words w(descriptor);
  with_table(w, [&](auto kind) {
    using Table = GS_TABLE(kind);
    constexpr u32 CELLS = SLICE_LANES / Table::LANES, EACH = Table::LANES / Table::PARTS;
    const u32 slices = u32(ceil_div(w.b2, CELLS)), width = u32(ceil_div(w.b2, slices));
    // Neighbouring blocks read the same keys, which then come from the cache.
    GS_FOR_BLOCKS(item, u64(shares) * WORD_TABLES * slices) {
      const u32 slice = u32(item) % slices, t = u32(item) / slices % WORD_TABLES, share = u32(item) / slices / WORD_TABLES;
      const u32 first = lesser(slice * width, w.b2), cells = lesser(width, w.b2 - first);
      const Table table(w, t);
      i64* const target = totals + w.row(t, first);
      for (u32 l = threadIdx.x; l < cells * Table::LANES; l += THREADS) lanes[l] = 0;
      __syncthreads();  // the slice is clear

      for (u64 start = u64(share) * THREADS; start < count; start += u64(shares) * THREADS) {
        const u64 i = start + threadIdx.x;
        typename Table::Part word[Table::PARTS] = {};
        const u32 cell = i < count ? table.locate(keys + i * Table::KEY_LIMBS, word) - first : cells;
        const i64 value = cell < cells ? i64(values[i * stride]) : 0;
        for (u32 rest = __ballot_sync(WHOLE_WARP, value != 0); rest; rest &= rest - 1) {
          const int source = trailing_zeros(rest);
          const u32 base = __shfl_sync(WHOLE_WARP, cell, source) * Table::LANES;
          const i64 amount = __shfl_sync(WHOLE_WARP, value, source);
          for (u32 part = 0; part < Table::PARTS; ++part) {
            const auto bits = __shfl_sync(WHOLE_WARP, word[part], source);
            for (u32 l = lane_of_thread(); l < EACH; l += WARP) {
              const u64 term = u64(flip(amount, bits >> l & 1));
              const u32 at = base + part * EACH + l, before = atomicAdd(lanes + at, u32(term));
              const u64 carry = term - u64(i64(int(before + u32(term))) - int(before));
              if (carry) atomic_add(target + at, i64(carry));
            }
          }
        }
      }

      __syncthreads();  // the slice is complete
      for (u32 l = threadIdx.x; l < cells * Table::LANES; l += THREADS) {
        if (lanes[l]) atomic_add(target + l, i64(int(lanes[l])));
      }
      __syncthreads();
    }
  });
}
