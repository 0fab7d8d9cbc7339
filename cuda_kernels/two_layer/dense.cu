// Batches with far more keys than buckets or cells, summed on the chip before any atomic.
// `sums` stands for a block's rows of y, in the type of the values.
#include "node_tile.cuh"

using namespace gs;

// A key's bucket in repetition r above its position, so that sorting brings a bucket's keys together.
GS_KERNEL label_keys(const u64* __restrict__ descriptor, int r, const u64* __restrict__ keys, u64 count,
                     u64* __restrict__ labels) {
  const Stage s(descriptor);
  GS_FOR_THREADS(i, count) {
    labels[i] = u64(place_node(s, r, keys + i * s.key_limbs(), [](int, u64) {}) & BUCKET_MASK) << 32 | i;
  }
}

// A block takes `run` sorted labels, and a thread one lane of one table. It sums that lane over a
// bucket's keys in a register, so a bucket costs the atomics of a single key.
GS_KERNEL add_buckets(const u64* __restrict__ descriptor, int r, const u64* __restrict__ keys,
                      const Amount* __restrict__ values, u64 stride, const u64* __restrict__ labels,
                      u64 count, u64 run, Amount* sums) {
  __shared__ NodeTile tile;
  const Stage& s = tile.begin(descriptor);
  const u32 groups = u32(ceil_div(s.d2 * s.lanes, THREADS));
  GS_FOR_BLOCKS(item, ceil_div(count, run) * groups) {
    const u32 column = u32(item % groups) * THREADS + threadIdx.x, lane = column % s.lanes;
    const int j = column / s.lanes;
    const u64 first = item / groups * run, stop = lesser(count, first + run);
    u32 bucket = 0;
    Amount sum = 0;
    const auto flush = [&] {
      if (sum == 0) return;
      const Entry entry(s, r, j, bucket, 0);
      atomic_add(sums + entry.row + lane, flip(sum, entry.pattern >> lane & 1));
    };
    for (u64 start = first; start < stop; start += tile.size) {
      const u32 nodes = u32(lesser<u64>(tile.size, stop - start));
      if (threadIdx.x < nodes) {
        const u64 i = u32(labels[start + threadIdx.x]);
        tile.amounts[threadIdx.x] = values[i * stride];
        tile.places[threadIdx.x] = encode_node(s, r, keys + i * s.key_limbs(), tile.codeword(threadIdx.x));
      }
      __syncthreads();
      for (u32 node = 0; j < s.d2 && node < nodes; ++node) {
        const u32 place = tile.places[node];
        if ((place & BUCKET_MASK) != bucket) flush(), bucket = place & BUCKET_MASK, sum = 0;
        const u32 pattern = pattern_of(place, byte_of(tile.codeword(node), j), 0, 0);
        sum = add(sum, flip(tile.amounts[node], pattern >> lane & 1));
      }
      __syncthreads();
    }
    flush();
  }
}

constexpr u32 WINDOW = 4096;  // as in gpu_sparse/_schemes/two_layer/kernels/cuda_dense.py

// Where a key is its own bucket and a cell is one sum. A block takes `run` keys and one window of a
// table's cells, which it keeps in shared memory.
GS_KERNEL add_windows(const u64* __restrict__ descriptor, const u64* __restrict__ keys,
                      const Amount* __restrict__ values, u64 stride, u64 count, u64 run, Amount* sums) {
  __shared__ Amount cells[WINDOW];
  const Stage s(descriptor);
  const u32 windows = u32(ceil_div(s.b2, WINDOW)), parts = windows * s.d2;
  GS_FOR_BLOCKS(item, ceil_div(count, run) * parts) {
    const u32 table = u32(item % parts) / windows, low = u32(item % parts) % windows * WINDOW;
    const u32 width = lesser(WINDOW, s.b2 - low);
    const u64 first = item / parts * run, salt = s.second_salts[table];
    for (u32 c = threadIdx.x; c < width; c += THREADS) cells[c] = 0;
    __syncthreads();
    for (u64 i = first + threadIdx.x; i < lesser(count, first + run); i += THREADS) {
      const u32 hash = hash_bucket(u32(keys[i]), salt), c = cell_of(hash, s.b2) - low;
      if (c < width) atomic_add(cells + c, flip(values[i * stride], hash & s.sign_mask));
    }
    __syncthreads();
    for (u32 c = threadIdx.x; c < width; c += THREADS) {
      if (cells[c] != 0) atomic_add(sums + s.row(table, low + c), cells[c]);
    }
  }
}
