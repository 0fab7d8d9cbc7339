// Reading y: its sum lanes, the messages of heavy buckets, and the sizes of cells.
#include "decoding.cuh"
#include "device.cuh"

using namespace gs;

// The sum lanes alone, as float32: a sixteenth of y's bytes, which the scan then reads from cache.
GS_KERNEL gather_sums(const u64* __restrict__ descriptor, const Measurement* __restrict__ y,
                      double scale, float* __restrict__ sums) {
  const Stage s(descriptor);
  const u64 each = u64(s.scan_tables) * s.b2;
  GS_FOR_THREADS(i, each * s.d1) {
    sums[i] = scaled(y[s.row(int(i / each) * s.d2, 0) + i % each * s.lanes], scale);
  }
}

// `ranks` has `count` for each repetition.
GS_KERNEL decode_buckets(const u64* __restrict__ descriptor, const Measurement* __restrict__ y,
                         double scale, double floor, const u64* __restrict__ ranks, u64 count,
                         u8* __restrict__ messages, bool* __restrict__ decoded) {
  const Stage s(descriptor);
  GS_FOR_THREADS(i, count * s.d1) {
    u8* message = messages + i * s.blocks * s.symbols;
    decoded[i] = decode_bucket(s, y, scale, floor, int(i / count), ranks[i], message);
  }
}

// totals[t] becomes the bits of table t's largest cell size, which order as the sizes do, and
// totals[tables] the number of empty cells.
GS_KERNEL survey_cells(const u64* __restrict__ descriptor, const Measurement* __restrict__ y,
                       double floor, u64* totals) {
  const Stage s(descriptor);
  const u64 segments = ceil_div(s.b2, SEGMENT);
  u64 empty = 0;
  GS_FOR_BLOCKS(item, segments * s.tables()) {
    const int table = int(item / segments);
    const u32 start = u32(item % segments) * SEGMENT;
    double peak = 0;
    for (u32 i = start + threadIdx.x; i < lesser(s.b2, start + SEGMENT); i += THREADS) {
      const Measurement* cell = y + s.row(table, i);
      const double size = s.lanes == 8   ? cell_size<8>(cell)
                          : s.lanes == 2 ? cell_size<2>(cell)
                                         : cell_size<1>(cell);
      peak = greater(peak, size);
      empty += size <= floor;
    }
    raise_total(totals + table, bits_as<u64>(peak));
  }
  add_to_total(totals + s.tables(), empty);
}
