// The sizes of the cells of any block.
#include "device.cuh"

using namespace gs;

// totals[t] becomes the bits of table t's largest cell size, which order as the sizes do, and
// totals[tables] the number of empty cells.
GS_KERNEL survey_cells(const Measurement* __restrict__ y, int tables, u32 b2, int lanes, double floor, u64* totals) {
  const u64 segments = ceil_div(b2, SEGMENT);
  u64 empty = 0;
  GS_FOR_BLOCKS(item, segments * tables) {
    const int table = int(item / segments);
    const u32 start = u32(item % segments) * SEGMENT;
    double peak = 0;
    for (u32 i = start + threadIdx.x; i < lesser(b2, start + SEGMENT); i += THREADS) {
      const double size = cell_size(y + (u64(table) * b2 + i) * lanes, lanes);
      peak = greater(peak, size);
      empty += size <= floor;
    }
    raise_total(totals + table, bits_as<u64>(peak));
  }
  add_to_total(totals + tables, empty);
}
