// Adding up the repeats of a key, so that each costs at most one atomic and not one for every row.
#include "device.cuh"
#include "key_table.cuh"

using namespace gs;

constexpr int CACHED = 1024;  // keys whose totals a block keeps to itself until it ends

// Each key's values go to totals[i] for one position i of that key. They are summed within a warp,
// then within the block, and only then in `totals`, which starts as zeros, as `slots` does. With a
// grid, `totals` has a second row for the values' low parts.
GS_KERNEL combine_keys(const u64* __restrict__ keys, int limbs, const Amount* __restrict__ values,
                       u64 stride, u64 count, double grid, u32* slots, u64 mask, Amount* totals) {
  __shared__ u32 owners[CACHED];
  __shared__ Amount highs[CACHED], lows[CACHED];
  for (int c = threadIdx.x; c < CACHED; c += THREADS) owners[c] = 0, highs[c] = lows[c] = 0;
  __syncthreads();

  GS_FOR_BLOCKS(tile, ceil_div(count, THREADS)) {
    const u64 i = tile * THREADS + threadIdx.x;
    const u32 active = __ballot_sync(WHOLE_WARP, i < count);
    if (i >= count) continue;
    const u32 owner = claim(keys, limbs, u32(i), slots, mask).owner;
    const Amount value = values[i * stride], own_high = high_part(value, grid), own_low = value - own_high;
    const u32 peers = __match_any_sync(active, owner);
    Amount high = 0, low = 0;
    for (u32 rest = peers; rest; rest &= rest - 1) {
      high = add(high, __shfl_sync(peers, own_high, trailing_zeros(rest)));
      if (grid != 0) low = add(low, __shfl_sync(peers, own_low, trailing_zeros(rest)));
    }
    if (trailing_zeros(peers) != lane_of_thread()) continue;
    const u32 c = owner % CACHED, holder = atomicCAS(owners + c, 0u, owner + 1);
    const bool cached = !holder || holder == owner + 1;
    atomic_add(cached ? highs + c : totals + owner, high);
    if (low != 0) atomic_add(cached ? lows + c : totals + count + owner, low);
  }

  __syncthreads();
  for (int c = threadIdx.x; c < CACHED; c += THREADS) {
    if (highs[c] != 0) atomic_add(totals + owners[c] - 1, highs[c]);
    if (lows[c] != 0) atomic_add(totals + count + owners[c] - 1, lows[c]);
  }
}
