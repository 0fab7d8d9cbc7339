// The heaviest buckets of each repetition, by radix selection on their ranks, a byte at a time.
// A row of `ranks` is `pitch` long and its first `count` are in play. bars[r] holds the bytes of
// the last rank to keep that are known so far, and wanted[r] its place among the ranks that match.
#include "../common/device.cuh"

using namespace gs;

static_assert(THREADS == 256, "a thread owns one value of a byte");

GS_KERNEL count_bytes(const u64* __restrict__ ranks, int rows, u64 pitch, u64 count, int shift,
                      const u64* __restrict__ bars, u32* histograms) {
  __shared__ u32 local[256];
  const u64 segments = ceil_div(count, SEGMENT);
  GS_FOR_BLOCKS(item, segments * rows) {
    const u64 r = item / segments, start = item % segments * SEGMENT;
    local[threadIdx.x] = 0;
    __syncthreads();
    for (u64 i = start + threadIdx.x; i < lesser(count, start + SEGMENT); i += THREADS) {
      const u64 rank = ranks[r * pitch + i];
      if (((rank ^ bars[r]) >> shift) < 256) atomicAdd(local + (rank >> shift & 255), 1u);
    }
    __syncthreads();
    if (local[threadIdx.x]) atomicAdd(histograms + r * 256 + threadIdx.x, local[threadIdx.x]);
  }
}

// Fixes one more byte of each bar, and clears the histograms.
GS_KERNEL choose_bytes(int rows, int shift, u32* histograms, u64* bars, u32* wanted) {
  GS_FOR_THREADS(r, u64(rows)) {
    u32* histogram = histograms + r * 256;
    int byte = 255;
    for (; byte && histogram[byte] < wanted[r]; --byte) wanted[r] -= histogram[byte];
    bars[r] |= u64(byte) << shift;
    for (int i = 0; i < 256; ++i) histogram[i] = 0;
  }
}

// Ranks are distinct, so exactly `keep` of each row reach its bar.
GS_KERNEL take_heavy(const u64* __restrict__ ranks, int rows, u64 pitch, u64 count,
                     const u64* __restrict__ bars, u32* taken, u64* __restrict__ heavy, u64 keep) {
  GS_FOR_THREADS(i, count * rows) {
    const u64 r = i / count, rank = ranks[r * pitch + i % count];
    if (rank < bars[r]) continue;
    const u32 slot = atomicAdd(taken + r, 1u);
    if (slot < keep) heavy[r * keep + slot] = rank;
  }
}
