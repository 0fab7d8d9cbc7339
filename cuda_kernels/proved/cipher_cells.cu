// Adding to tables that each have a cipher of their own, reading them, and estimating keys in them.
#include "cipher_cells.cuh"
#include "../common/device.cuh"

using namespace gs;

// A block takes a tile of keys in one table. A thread encrypts each key that has a value, and then a cell's lanes go
// to adjacent threads. Items are ordered by table, so that the blocks in flight share a few, which stay in L2.
GS_KERNEL add_ciphered(const u64* __restrict__ descriptor, Measurement* y, const u64* __restrict__ keys,
                       const Amount* __restrict__ values, u64 stride, u64 count) {
  __shared__ u64 mixed[THREADS];
  __shared__ Measurement amounts[THREADS];
  __shared__ u32 used;
  const CipherCells c(descriptor);
  const u64 tiles = ceil_div(count, THREADS);
  GS_FOR_BLOCKS(item, tiles * c.tables) {
    const int table = int(item / tiles);
    const u64 i = item % tiles * THREADS + threadIdx.x;
    if (threadIdx.x == 0) used = 0;
    __syncthreads();
    if (i < count && values[i * stride] != 0) {
      const u32 at = atomicAdd(&used, 1u);
      mixed[at] = c.encrypt(table, keys[i]), amounts[at] = Measurement(values[i * stride]);
    }
    __syncthreads();
    for (u32 j = threadIdx.x; j < used * c.lanes; j += THREADS) {
      const u32 at = j / c.lanes, lane = j % c.lanes;
      atomic_add(y + c.row(table, c.cell(mixed[at])) + lane, flip(amounts[at], c.word(mixed[at]) >> lane & 1));
    }
    __syncthreads();
  }
}

// `keys` and `found` have a place for each cell.
GS_KERNEL read_ciphered(const u64* __restrict__ descriptor, const Measurement* __restrict__ y, double floor,
                        u64* __restrict__ keys, bool* __restrict__ found) {
  const CipherCells c(descriptor);
  GS_FOR_THREADS(i, u64(c.tables) * c.b2) {
    u64 mixed;
    found[i] = c.read(y + i * c.lanes, u32(i % c.b2), floor, mixed);
    keys[i] = found[i] ? c.decrypt(int(i / c.b2), mixed) : 0;
  }
}

// `estimates` is (count, tables), and `votes` is (count, 2) and starts as zeros.
GS_KERNEL ciphered_estimates(const u64* __restrict__ descriptor, const Measurement* __restrict__ y, const u64* __restrict__ keys,
                             const Amount* __restrict__ bias, u64 count, double* __restrict__ estimates, int* votes) {
  const CipherCells c(descriptor);
  GS_FOR_THREADS(i, count * c.tables) {
    const u64 key = i / c.tables;
    const int table = int(i % c.tables);
    int above = 0, below = 0;
    estimates[i] = c.estimate(y, table, c.encrypt(table, keys[key]), bias[key], above, below);
    if (above) atomicAdd(votes + 2 * key, above);
    if (below) atomicAdd(votes + 2 * key + 1, below);
  }
}
