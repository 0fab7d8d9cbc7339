// The loop of `lean`, with the approximation kept on the device. gpu_sparse/_schemes/lean/peeler.py takes
// the same steps on the host. The approximation is the `known` first entries of `keys` and
// `values`, and a round's candidates follow them, one place for each cell.
#include "../common/key_table.cuh"
#include "peeling.cuh"

using namespace gs;

// The places in `totals`, which gpu_sparse/_schemes/lean/cuda_peeler.py reads. A survey comes first.
enum Total { EMPTY = WORD_TABLES, CELLS, CANDIDATES, NEW, LARGEST_NEW, KEPT };

// `keys` and `found` have a place for each cell.
GS_KERNEL read_words(const u64* __restrict__ descriptor, const Measurement* __restrict__ y, double scale,
                     double floor, u64* __restrict__ keys, bool* __restrict__ found) {
  const Words w(descriptor);
  GS_FOR_THREADS(i, u64(WORD_TABLES) * w.b2) found[i] = read_any(w, y, i, scale, floor, keys + i * w.key_limbs());
}

GS_KERNEL list_known(const u64* __restrict__ keys, int limbs, u64 known, u32* slots, u64 mask) {
  GS_FOR_THREADS(i, known) claim(keys, limbs, u32(i), slots, mask);
}

// Leaves `found` set for one cell of each key that is not yet known. `seen` is zeros, as long as `slots`.
GS_KERNEL sift_found(const u64* __restrict__ keys, int limbs, u64 known, u64 cells, bool* __restrict__ found,
                     u32* slots, u32* seen, u64 mask, u64* totals) {
  u64 spelt = 0, distinct = 0;
  GS_FOR_THREADS(cell, cells) {
    if (!found[cell]) continue;
    const Claim place = claim(keys, limbs, u32(known + cell), slots, mask);
    found[cell] = place.owner == known + cell;
    spelt += 1, distinct += !atomicMax(seen + place.slot, 1u);
  }
  add_to_total(totals + CELLS, spelt), add_to_total(totals + CANDIDATES, distinct);
}

// Revalues each known key and each candidate, and copies those that hold up to the next arrays, each with the
// round that found it. `changes` gets what must be added to the residual.
GS_KERNEL revalue_keys(const u64* __restrict__ descriptor, const Amount* __restrict__ y, const u64* __restrict__ keys,
                       const Amount* __restrict__ values, const u32* __restrict__ rounds, u64 known, u64 count,
                       const bool* __restrict__ found, const double* __restrict__ evidence, double bits, double floor,
                       bool whole, u32 round, Amount* __restrict__ changes, u64* __restrict__ next_keys,
                       Amount* __restrict__ next_values, u32* __restrict__ next_rounds, u64* totals) {
  const Peeling<Amount> peeling{Words(descriptor), y, evidence, bits, floor, whole};
  const int limbs = peeling.w.key_limbs();
  u64 fresh = 0;
  double largest = 0;
  GS_FOR_BLOCKS(tile, ceil_div(count, THREADS)) {
    const u64 i = tile * THREADS + threadIdx.x;
    const Amount before = i < known ? values[i] : 0;
    const Amount value = i < known || (i < count && found[i - known]) ? peeling.revalued(keys + i * limbs, before) : 0;
    if (i < count) changes[i] = add(before, flip(value, 1));
    const u64 place = take_places(totals + KEPT, value != 0);
    if (value == 0) continue;
    for (int j = 0; j < limbs; ++j) next_keys[place * limbs + j] = keys[i * limbs + j];
    next_values[place] = value, next_rounds[place] = i < known ? rounds[i] : round;
    if (i >= known) fresh += 1, largest = greater(largest, magnitude(double(value)));
  }
  add_to_total(totals + NEW, fresh), raise_total(totals + LARGEST_NEW, bits_as<u64>(largest));
}
