// The kernels of cells that hold a whole word.
#include "device.cuh"
#include "words.cuh"

using namespace gs;

template <class Table>
__device__ __forceinline__ void add_entries(const Words& w, Measurement* y, const u64* keys,
                                            const Value<Measurement>* values, u64 stride, u64 count) {
  const u32 lane = threadIdx.x % 32;
  GS_FOR_THREADS(item, count * 32) {
    const u64 i = item / 32;
    const Measurement value = Measurement(values[i * stride]);
    if (value == 0) continue;
    for (int t = 0; t < WORD_TABLES; ++t) {
      typename Table::Pattern pattern;
      Measurement* cell = y + w.row(t, Table(w, t).locate(keys + i * Table::KEY_WORDS, pattern));
      for (int l = lane; l < Table::LANES; l += 32) atomic_add(cell + l, flip(value, pattern >> l & 1));
    }
  }
}

// A warp takes an entry, and a thread a lane, so a cell is one or two coalesced atomics.
GS_KERNEL add_words(const u64* __restrict__ descriptor, Measurement* y, const u64* __restrict__ keys,
                    const Value<Measurement>* __restrict__ values, u64 stride, u64 count) {
  const Words w(descriptor);
  if (!w.checks) return add_entries<BodyTable>(w, y, keys, values, stride, count);
  if (w.lanes == 32) return add_entries<HeadTable<u32>>(w, y, keys, values, stride, count);
  add_entries<HeadTable<u64>>(w, y, keys, values, stride, count);
}

// As survey_cells does.
GS_KERNEL survey_words(const u64* __restrict__ descriptor, const Measurement* __restrict__ y,
                       double floor, u64* totals) {
  const Words w(descriptor);
  u64 empty = 0;
  for (int t = 0; t < WORD_TABLES; ++t) {
    double peak = 0;
    GS_FOR_THREADS(cell, w.b2) {
      const double size = wide_size(y + w.row(t, u32(cell)), w.lanes);
      peak = greater(peak, size);
      empty += size <= floor;
    }
    if (peak > 0) atomicMax(totals + t, bits_as<u64>(peak));
  }
  if (empty) atomicAdd(totals + WORD_TABLES, empty);
}

// `keys` and `found` have a place for each cell.
GS_KERNEL read_words(const u64* __restrict__ descriptor, const Measurement* __restrict__ y, double scale,
                     double floor, u64* __restrict__ keys, bool* __restrict__ found) {
  const Words w(descriptor);
  GS_FOR_THREADS(i, u64(WORD_TABLES) * w.b2) {
    const int table = int(i / w.b2);
    const u32 cell = u32(i % w.b2);
    found[i] = w.lanes == 32 ? read_word<u32>(w, y, table, cell, scale, floor, keys[i])
                             : read_word<u64>(w, y, table, cell, scale, floor, keys[i]);
  }
}

// `votes` is (count, tables, 2).
GS_KERNEL weigh_words(const u64* __restrict__ descriptor, const Measurement* __restrict__ y,
                      const u64* __restrict__ keys, const Value<Measurement>* __restrict__ bias,
                      u64 count, double* __restrict__ values, int* __restrict__ votes) {
  const Words w(descriptor);
  GS_FOR_THREADS(i, count) {
    int* own = votes + i * 2 * WORD_TABLES;
    values[i] = w.lanes == 32 ? weigh_key<u32>(w, y, keys + i, bias[i], own)
                              : weigh_key<u64>(w, y, keys + i, bias[i], own);
  }
}
