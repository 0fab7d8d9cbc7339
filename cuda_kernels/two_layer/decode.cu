// Reading y: its sum lanes, and the messages of heavy buckets.
#include "decoding.cuh"
#include "../common/device.cuh"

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
