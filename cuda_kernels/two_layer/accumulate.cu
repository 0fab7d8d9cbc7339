// y += Phi x without forming Phi. With negated values this is also the residual's subtraction.
#define GS_RESIDENT 4  // which leaves a thread 64 registers
#include "node_tile.cuh"

using namespace gs;

// A block takes a tile of keys in one repetition. First a thread encodes each key that has a value,
// packing the nodes into shared memory. Then a cell's lanes go to adjacent threads, so that a cell
// is one coalesced atomic. Items are ordered by repetition, so that the blocks in flight share a
// few tables, which stay in L2.
GS_KERNEL accumulate(const u64* __restrict__ descriptor, Measurement* y, const u64* __restrict__ keys,
                     const Amount* __restrict__ values, u64 stride, u64 count) {
  __shared__ NodeTile tile;
  __shared__ u32 used;
  const Stage& s = tile.begin(descriptor);
  const u32 tiles = u32(ceil_div(count, tile.size));
  GS_FOR_BLOCKS(item, u64(tiles) * s.d1) {
    const int r = int(item / tiles);
    const u64 i = (item - u64(r) * tiles) * tile.size + threadIdx.x;
    if (threadIdx.x == 0) used = 0;
    __syncthreads();
    if (threadIdx.x < tile.size && i < count && values[i * stride] != 0) {
      const u32 node = atomicAdd(&used, 1u);
      tile.amounts[node] = values[i * stride];
      tile.places[node] = encode_node(s, r, keys + i * s.key_limbs(), tile.codeword(node));
    }
    __syncthreads();  // the nodes are complete
    const u32 lane = threadIdx.x % s.lanes;
    for (u32 node = threadIdx.x / s.lanes; node < used; node += THREADS / s.lanes) {
      const Measurement amount = Measurement(tile.amounts[node]);
      GS_SHORT_LOOP
      for (int j = 0; j < s.d2; ++j) {
        const Entry entry(s, r, j, tile.places[node], byte_of(tile.codeword(node), j));
        atomic_add(y + entry.row + lane, flip(amount, entry.pattern >> lane & 1));
      }
    }
    __syncthreads();  // the nodes are no longer needed
  }
}
