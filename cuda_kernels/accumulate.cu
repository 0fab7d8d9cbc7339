// y += Phi x without forming Phi. With negated values this is also the residual's subtraction.
#include "device.cuh"
#include "encoding.cuh"

using namespace gs;

// Adds each value to totals[i] for one position i of its key, so that a repeat costs one atomic add
// instead of one for each of its rows. `slots` is a zeroed hash table of positions plus one, with
// mask + 1 > count places, and `totals` is zeroed too. With a grid, it has a second row for the
// values' low parts.
GS_KERNEL combine_keys(const u64* __restrict__ keys, int words,
                       const Value<Measurement>* __restrict__ values, u64 stride, u64 count,
                       double grid, u32* slots, u64 mask, Value<Measurement>* totals) {
  GS_FOR_THREADS(i, count) {
    const u64* key = keys + i * words;
    for (u64 slot = hash_key(key, words, 1) & mask;; slot = (slot + 1) & mask) {
      // A slot is written once, so a hot key's repeats need only read it.
      u32 holder = *static_cast<volatile u32*>(slots + slot);
      if (!holder) holder = atomicCAS(slots + slot, 0u, u32(i + 1));
      const u64 owner = holder ? holder - 1 : i;
      bool same = true;
      GS_SHORT_LOOP
      for (int w = 0; w < words; ++w) same &= keys[owner * words + w] == key[w];
      if (same) {
        const Value<Measurement> value = values[i * stride], high = high_part(value, grid);
        atomic_add(totals + owner, high);
        if (value != high) atomic_add(totals + count + owner, value - high);
        break;
      }
    }
  }
}

constexpr int SHARED_WORDS = 2304;  // 256 codewords of up to 72 symbols; fewer of longer ones

// A block takes a tile of keys in one repetition. First a thread encodes each key that has a value,
// packing the nodes into shared memory. Then a cell's lanes go to adjacent threads, so that a cell
// is one coalesced atomic. Items are ordered by repetition, so that the blocks in flight share a
// few tables, which stay in L2.
GS_KERNEL accumulate(const u64* __restrict__ descriptor, Measurement* y, const u64* __restrict__ keys,
                     const Value<Measurement>* __restrict__ values, u64 stride, u64 count) {
  __shared__ u64 codewords[SHARED_WORDS];
  __shared__ u32 places[THREADS];
  __shared__ Measurement amounts[THREADS];
  __shared__ u32 used;

  const Stage s(descriptor);
  const int pitch = s.codeword_words() | 1;  // odd, to spread the threads over the banks
  const u32 tile = lesser(THREADS, SHARED_WORDS / pitch), lane = threadIdx.x % s.lanes;
  const u64 tiles = ceil_div(count, tile);
  GS_FOR_BLOCKS(item, tiles * s.d1) {
    const int r = int(item / tiles);
    const u64 i = item % tiles * tile + threadIdx.x;
    if (threadIdx.x == 0) used = 0;
    __syncthreads();
    if (threadIdx.x < tile && i < count && values[i * stride] != 0) {
      const u32 node = atomicAdd(&used, 1u);
      amounts[node] = Measurement(values[i * stride]);
      places[node] = encode_node(s, r, keys + i * s.key_words(), codewords + node * pitch);
    }
    __syncthreads();  // the nodes are complete
    for (u32 node = threadIdx.x / s.lanes; node < used; node += THREADS / s.lanes) {
      for (int j = 0; j < s.d2; ++j) {
        const Entry entry(s, r, j, places[node], byte_of(codewords + node * pitch, j));
        const Measurement sign = 1 - 2 * int(entry.pattern >> lane & 1);
        atomic_add(y + entry.row + lane, times_sign(amounts[node], sign));
      }
    }
    __syncthreads();  // the nodes are no longer needed
  }
}
