// Adding to cells that hold a whole word, and weighing keys in them.
#include "../common/device.cuh"
#include "words.cuh"

using namespace gs;

// A thread hashes each entry of a tile that has a value. Then a warp takes an entry and a thread a
// lane, so that a cell is a few coalesced atomics.
GS_KERNEL add_words(const u64* __restrict__ descriptor, Measurement* y, const u64* __restrict__ keys,
                    const Amount* __restrict__ values, u64 stride, u64 count) {
  __shared__ u64 words[THREADS][WORD_TABLES][2];
  __shared__ u32 cells[THREADS][WORD_TABLES], used;
  __shared__ Measurement amounts[THREADS];
  const Words w(descriptor);
  GS_FOR_BLOCKS(tile, ceil_div(count, THREADS)) {
    const u64 i = tile * THREADS + threadIdx.x;
    if (threadIdx.x == 0) used = 0;
    __syncthreads();
    if (i < count && values[i * stride] != 0) {
      const u32 at = atomicAdd(&used, 1u);
      amounts[at] = Measurement(values[i * stride]);
      with_table(w, [&](auto kind) {
        using Table = GS_TABLE(kind);
        for (int t = 0; t < WORD_TABLES; ++t) {
          typename Table::Part word[Table::PARTS];
          cells[at][t] = Table(w, t).locate(keys + i * Table::KEY_LIMBS, word);
          for (int part = 0; part < Table::PARTS; ++part) words[at][t][part] = word[part];
        }
      });
    }
    __syncthreads();
    for (u32 at = threadIdx.x / WARP; at < used; at += THREADS / WARP) {
      for (int t = 0; t < WORD_TABLES; ++t) {
        Measurement* cell = y + w.row(t, cells[at][t]);
        GS_SHORT_LOOP
        for (int l = lane_of_thread(); l < w.lanes; l += WARP) atomic_add(cell + l, flip(amounts[at], words[at][t][l / 64] >> l % 64 & 1));
      }
    }
    __syncthreads();
  }
}

// `votes` is (count, tables, 2).
GS_KERNEL weigh_words(const u64* __restrict__ descriptor, const Measurement* __restrict__ y,
                      const u64* __restrict__ keys, const Amount* __restrict__ bias, u64 count,
                      double* __restrict__ values, int* __restrict__ votes) {
  const Words w(descriptor);
  GS_FOR_THREADS(i, count) values[i] = weigh_any(w, y, keys + i * w.key_limbs(), bias[i], 0.0, votes + i * 2 * WORD_TABLES);
}
