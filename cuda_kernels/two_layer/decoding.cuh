// Reading cells: their sizes, a bucket's rank and message, and a known key's estimate.
// gpu_sparse/_schemes/two_layer/kernels/reference.py states each step in NumPy.
#pragma once
#include "../common/hashing.cuh"
#include "reed_solomon.cuh"

namespace gs {

template <class T> GS_INLINE float scaled(T lane, double scale) { return float(double(lane) * scale); }

GS_INLINE float flip_bit(float a, u32 bit) { return bits_as<float>(bits_as<u32>(a) ^ bit << 31); }

// A bucket's signed sum in one table, from that table's scaled sums.
GS_INLINE float signed_sum(const float* sums, u32 bucket, u64 salt, u32 b2, u32 sign_mask) {
  const u32 hash = hash_bucket(bucket, salt);
  return flip_bit(sums[int(cell_of(hash, b2))], hash & sign_mask);
}

// Ranks order buckets by |median|, and ties by bucket. No rank is zero.
GS_INLINE u64 rank_of(float median, u32 bucket) {
  return u64(bits_as<u32>(median) & 0x7FFFFFFFu) << 33 | u64(~bucket) << 1 | (median < 0);
}

// The symbol in an eight-lane cell, and how far the cell is from a clean one of this size.
template <class T>
GS_INLINE u8 read_symbol(const T* cell, u32 pattern, double scale, float size, float& distance) {
  float misses[8];
  u32 negative = 0;
  GS_ACROSS_LANES
  for (int l = 0; l < 8; ++l) {
    const float lane = flip_bit(scaled(cell[l], scale), pattern >> l);
    negative |= u32(lane < 0) << l;
    // The sum should equal the size; the other lanes may have either sign.
    const float gap = bits_as<float>(bits_as<u32>(lane) & (0x7FFFFFFFu | u32(l == 0) << 31)) - size;
    misses[l] = magnitude(gap);
  }
  distance = lane_mean<8>(misses);
  return u8(negative >> 1);
}

// Bit decoding and inner decoding of one ranked bucket.
template <class T>
GS_INLINE bool decode_bucket(const Stage& s, const T* y, double scale, double floor, int r, u64 rank,
                             u8* message) {
  const float size = bits_as<float>(u32(rank >> 33));
  if (!(size > float(floor * scale))) return false;
  const u32 place = (~u32(rank >> 1) & BUCKET_MASK) | u32(rank) << 31;
  const ReedSolomon code(s);
  for (int block = 0; block < s.blocks; ++block) {
    u8 received[MAX_LENGTH];
    float distances[MAX_LENGTH];
    for (int i = 0; i < s.length; ++i) {
      const int j = block * s.length + i;
      if (s.lanes == 8) {
        const Entry entry(s, r, j, place, 0);
        received[i] = read_symbol(y + entry.row, entry.pattern, scale, size, distances[i]);
        continue;
      }
      u32 bits = 0;
      for (int b = 0; b < SHORT_BITS; ++b) {
        const T* cell = y + Entry(s, r, j * SHORT_BITS + b, place, 0).row;
        const float sum = scaled(cell[0], scale), difference = scaled(cell[1], scale);
        bits |= u32(((sum < 0) & (difference > 0)) | ((sum > 0) & (difference < 0))) << b;
      }
      received[i] = s.nearest[2 * bits];
      distances[i] = s.nearest[2 * bits + 1];
    }
    if (!code.decode_soft(received, distances)) return false;
    for (int i = 0; i < s.symbols; ++i) message[block * s.symbols + i] = received[i];
  }
  return true;
}

struct Votes {
  int positive = 0, negative = 0;
};

// One cell's estimate of a key: the mean of its sign-corrected lanes, each plus `bias`.
template <int LANES, class T>
GS_INLINE double cell_estimate(const T* cell, u32 pattern, Value<T> bias, Votes& votes) {
  double lanes[LANES];
  int positive = 0, negative = 0;
  GS_ACROSS_LANES
  for (int l = 0; l < LANES; ++l) {
    const Value<T> sign = 1 - 2 * int(pattern >> l & 1);
    lanes[l] = double(add(times_sign(Value<T>(cell[l]), sign), bias));
    positive += lanes[l] > 0;
    negative += lanes[l] < 0;
  }
  votes.positive += positive;
  votes.negative += negative;
  return lane_mean<LANES>(lanes);
}

}  // namespace gs
