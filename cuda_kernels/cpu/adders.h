// One add to a cell of narrow lanes, in each instruction set.
#pragma once
#include <cstring>
#include <type_traits>

#include "../common.cuh"

#if defined(__x86_64__) && defined(__GNUC__)
#include <immintrin.h>
#define GS_X86 1
#endif

namespace gs::cpu {

using i16 = short;

// The adds, in vectors of BYTES. `count` adds each bit of a pattern to its lane, and `add` gives 32
// lanes minus the value where the bit is set, and otherwise plus.
template <int BYTES> struct VectorAdder {
  typedef i16 Shorts __attribute__((vector_size(BYTES), may_alias));

  template <int LANES> static inline void count(u8* lanes, const u8* pattern) {
    constexpr u64 ONES = 0x0101010101010101ull;
    for (int first = 0; first < LANES; first += 8) {  // eight lanes in an ordinary register
      u64 eight;
      std::memcpy(&eight, lanes + first, 8);
      eight += ((pattern[first / 8] * ONES & 0x8040201008040201ull) + 0x7F * ONES) >> 7 & ONES;
      std::memcpy(lanes + first, &eight, 8);
    }
  }

  static inline void add(i16* lanes, const u8* pattern, i16 value) {
    alignas(32) static constexpr unsigned short BITS[16] = {1,   2,   4,    8,    16,   32,   64,    128,
                                                            256, 512, 1024, 2048, 4096, 8192, 16384, 32768};
    for (int first = 0; first < 32; first += BYTES / 2) {
      i16 half;
      std::memcpy(&half, pattern + first / 16 * 2, 2);
      const Shorts bits = *reinterpret_cast<const Shorts*>(BITS + first % 16), minus = (bits & half) == bits;
      *reinterpret_cast<Shorts*>(lanes + first) += (minus ^ value) - minus;
    }
  }
};

#ifdef GS_X86
#define GS_AVX2 target("avx2")
#define GS_AVX512 target("avx512f,avx512bw,avx512dq,avx512vl")

struct ShuffleAdder : VectorAdder<32> {
  template <int LANES> __attribute__((GS_AVX2)) static inline void count(u8* lanes, const u8* pattern) {
    const __m256i bytes = _mm256_setr_epi64x(0, 0x0101010101010101, 0x0202020202020202, 0x0303030303030303);
    const __m256i bits = _mm256_set1_epi64x(i64(0x8040201008040201ull));
    for (int first = 0; first < LANES; first += 32) {
      int word;
      std::memcpy(&word, pattern + first / 8, 4);
      const __m256i set = _mm256_cmpeq_epi8(_mm256_shuffle_epi8(_mm256_set1_epi32(word), bytes) & bits, bits);
      __m256i* cell = reinterpret_cast<__m256i*>(lanes + first);
      *cell = _mm256_sub_epi8(*cell, set);
    }
  }
};

struct MaskAdder {
  template <int LANES> __attribute__((GS_AVX512)) static inline void count(u8* lanes, const u8* pattern) {
    std::conditional_t<LANES == 32, u32, u64> set;
    std::memcpy(&set, pattern, sizeof set);
    if constexpr (LANES == 32) {
      __m256i* cell = reinterpret_cast<__m256i*>(lanes);
      *cell = _mm256_mask_sub_epi8(*cell, set, *cell, _mm256_set1_epi8(-1));
    } else {
      __m512i* cell = reinterpret_cast<__m512i*>(lanes);
      *cell = _mm512_mask_sub_epi8(*cell, set, *cell, _mm512_set1_epi8(-1));
    }
  }

  __attribute__((GS_AVX512)) static inline void add(i16* lanes, const u8* pattern, i16 value) {
    u32 minus;
    std::memcpy(&minus, pattern, 4);
    const __m512i plus = _mm512_set1_epi16(value), before = _mm512_load_si512(lanes);
    _mm512_store_si512(lanes, _mm512_mask_sub_epi16(_mm512_add_epi16(before, plus), minus, before, plus));
  }
};
#endif

}  // namespace gs::cpu
