// The median of every first-layer bucket's signed cell sums.
#include "decoding.cuh"
#include "../common/device.cuh"

using namespace gs;

// One bucket's sums.
struct Sums {
  const float* tables;
  const u64* salts;
  u32 bucket, b2, sign_mask;
  int count;
  __device__ __forceinline__ float operator[](int j) const {
    return signed_sum(tables + u64(j) * b2, bucket, salts[j], b2, sign_mask);
  }
};

// A bitonic network on 2^BITS registers. Infinities on both sides keep the median in the middle.
template <int BITS> __device__ __forceinline__ float median_in_registers(const Sums& sums) {
  constexpr int SIZE = 1 << BITS;
  float a[SIZE];
#pragma unroll
  for (int j = 0; j < SIZE; ++j) {
    a[j] = j < sums.count ? sums[j] : bits_as<float>(0x7F800000u | u32(j - sums.count) << 31);
  }
#pragma unroll
  for (int run = 1; run <= BITS; ++run) {
#pragma unroll
    for (int step = BITS - 1; step >= 0; --step) {
#pragma unroll
      for (int i = 0; i < SIZE; ++i) {
        const int other = i ^ (1 << step);
        if (step >= run || other < i) continue;
        const float low = lesser(a[i], a[other]), high = greater(a[i], a[other]);
        a[i] = i >> run & 1 ? high : low;
        a[other] = i >> run & 1 ? low : high;
      }
    }
  }
  return sums.count & 1 ? a[SIZE / 2 - 1] : (a[SIZE / 2 - 1] + a[SIZE / 2]) / 2;
}

// Floats as integers in the same order, and back.
__device__ __forceinline__ u32 ordered(float a) {
  const u32 bits = bits_as<u32>(a);
  return bits >> 31 ? ~bits : bits | 0x80000000u;
}
__device__ __forceinline__ float unordered(u32 a) {
  return bits_as<float>(a >> 31 ? a & 0x7FFFFFFFu : ~a);
}

// For the hundreds of tables of `paper`: settle the median bit by bit, reading the sums each time.
__device__ __forceinline__ float median_by_bisection(const Sums& sums) {
  u32 low = 0;
  for (u32 bit = 0x80000000u; bit; bit >>= 1) {
    int below = 0;
    for (int j = 0; j < sums.count; ++j) below += ordered(sums[j]) < (low | bit);
    if (below <= (sums.count - 1) / 2) low |= bit;
  }
  u32 next = ~0u;
  int reached = 0;
  for (int j = 0; j < sums.count; ++j) {
    const u32 sum = ordered(sums[j]);
    reached += sum <= low;
    if (sum > low) next = lesser(next, sum);
  }
  return (unordered(low) + unordered(reached > sums.count / 2 ? low : next)) / 2;
}

// The ranks of `count` buckets from `first` on. Repetition r's go to ranks[r * pitch + offset ...].
GS_KERNEL bucket_medians(const u64* __restrict__ descriptor, const float* __restrict__ tables,
                         u32 first, u64 count, u64* __restrict__ ranks, u64 pitch, u64 offset) {
  const Stage s(descriptor);
  GS_FOR_THREADS(i, count * s.d1) {
    const u64 r = i / count, place = i % count;
    const Sums sums{tables + r * s.scan_tables * s.b2, s.second_salts + r * s.d2,
                    first + u32(place), s.b2, s.sign_mask, s.scan_tables};
    const float median = sums.count <= 8    ? median_in_registers<3>(sums)
                         : sums.count <= 16 ? median_in_registers<4>(sums)
                         : sums.count <= 32 ? median_in_registers<5>(sums)
                                            : median_by_bisection(sums);
    ranks[r * pitch + offset + place] = rank_of(median, sums.bucket);
  }
}
