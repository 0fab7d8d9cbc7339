// One add to 32 narrow lanes, and the choice of an instruction set for the loops that do them.
#pragma once
#include <cstring>
#include <string>

#include "../../common/common.cuh"

#if defined(__x86_64__) && defined(__GNUC__)
#include <immintrin.h>
#define GS_X86 1
#endif

namespace gs::cpu {

template <class Lane, int BYTES> struct Vector {
  typedef Lane Type __attribute__((vector_size(BYTES)));
};

// A lane's largest value, and a u32 that has 1 in each of its lanes.
template <class Narrow> constexpr u32 FULL = Narrow(~0u);
template <class Narrow> constexpr u32 ONES = ~0u / FULL<Narrow>;

// `add` adds a weight to the lanes whose bit of `word` is set; `weights` has it in each of its lanes.
// `pour` turns the lanes into signed sums, given the weight of all adds, and adds those to `totals`.
//
// Here a vector is filled with the word, and each lane tests a bit of the part that it got. So
// bit q + j * (bits in a lane) is in lane j of u32 number q, and nothing is shuffled.
struct VectorAdder {
  static constexpr u32 BYTES = 16;

  template <bool UNIT, class Narrow> static inline void add(Narrow* lanes, u32 word, u32 weights) {
    using Whole = typename Vector<u32, BYTES>::Type;
    using Lanes = typename Vector<Narrow, BYTES>::Type;
#pragma GCC unroll 8
    for (u32 first = 0; first < 8 * sizeof(Narrow); first += BYTES / 4) {
      Whole tests = {};
#pragma GCC unroll 8
      for (u32 q = 0; q < BYTES / 4; ++q) tests[q] = ONES<Narrow> << (first + q);
      const Lanes set = Lanes(Lanes(tests & word) == Lanes(tests));
      Lanes cell;
      std::memcpy(&cell, lanes + 4 * first / sizeof(Narrow), BYTES);
      cell = UNIT ? cell - set : cell + (set & Lanes(Whole{} + weights));
      std::memcpy(lanes + 4 * first / sizeof(Narrow), &cell, BYTES);
    }
  }

  // With NEGATED, the lanes that test their top bit hold minus their sum.
  template <class Narrow, bool NEGATED = false> static inline void pour(const Narrow* lanes, i64 mass, i64* __restrict totals) {
    constexpr u32 BITS = 8 * sizeof(Narrow);
    u32 wholes[BITS];
    std::memcpy(wholes, lanes, sizeof wholes);
    for (u32 j = 0; j < 32; j += BITS) {
      GS_ACROSS_LANES
      for (u32 q = 0; q < BITS; ++q) {
        const u32 minus = NEGATED && q == BITS - 1 ? ~0u : 0, sum = ((wholes[q] >> j ^ minus) - minus) & FULL<Narrow>;
        totals[j + q] = gs::add(totals[j + q], mass - 2 * i64(sum));
      }
    }
  }
};

#ifdef GS_X86
#define GS_AVX2 target("avx2")
#define GS_AVX512 target("avx512f,avx512bw,avx512dq,avx512vl")

// The same lanes in one instruction less: the tested bit gives the weight its sign, or makes it zero.
struct SignAdder {
  template <bool UNIT, class Narrow> __attribute__((GS_AVX2)) static inline void add(Narrow* lanes, u32 word, u32 weights) {
    const __m256i each = _mm256_set1_epi32(int(UNIT ? ONES<Narrow> : weights)), bits = _mm256_set1_epi32(int(word));
    __m256i* const cell = reinterpret_cast<__m256i*>(lanes);
#pragma GCC unroll 4
    for (u32 v = 0; v < sizeof(Narrow); ++v) {
      const auto test = [v](u32 q) { return int(ONES<Narrow> << (8 * v + q)); };
      const __m256i set = bits & _mm256_setr_epi32(test(0), test(1), test(2), test(3), test(4), test(5), test(6), test(7));
      cell[v] = sizeof(Narrow) == 1   ? _mm256_add_epi8(cell[v], _mm256_sign_epi8(each, set))
                : sizeof(Narrow) == 2 ? _mm256_add_epi16(cell[v], _mm256_sign_epi16(each, set))
                                      : _mm256_add_epi32(cell[v], _mm256_sign_epi32(each, set));
    }
  }

  template <class Narrow> static inline void pour(const Narrow* lanes, i64 mass, i64* totals) {
    VectorAdder::pour<Narrow, true>(lanes, mass, totals);
  }
};

// The word is the mask of an add, and bit l is in lane l.
struct MaskAdder {
  template <bool UNIT, class Narrow> __attribute__((GS_AVX512)) static inline void add(Narrow* lanes, u32 word, u32 weights) {
    const int each = int(UNIT ? ONES<Narrow> : weights);
    __m512i* const cell = reinterpret_cast<__m512i*>(lanes);
    if constexpr (sizeof(Narrow) == 1) {
      __m256i* const half = reinterpret_cast<__m256i*>(lanes);
      *half = _mm256_mask_add_epi8(*half, word, *half, _mm256_set1_epi32(each));
    } else if constexpr (sizeof(Narrow) == 2) {
      *cell = _mm512_mask_add_epi16(*cell, word, *cell, _mm512_set1_epi32(each));
    } else {
      for (int h = 0; h < 2; ++h) cell[h] = _mm512_mask_add_epi32(cell[h], u16(word >> 16 * h), cell[h], _mm512_set1_epi32(each));
    }
  }

  template <class Narrow> static inline void pour(const Narrow* lanes, i64 mass, i64* __restrict totals) {
    GS_ACROSS_LANES
    for (int l = 0; l < 32; ++l) totals[l] = gs::add(totals[l], mass - 2 * i64(lanes[l]));
  }
};

template <class Loop, class... Args> __attribute__((flatten, GS_AVX2)) void with_avx2(Args... args) {
  Loop::template run<SignAdder>(args...);
}

template <class Loop, class... Args> __attribute__((flatten, GS_AVX512)) void with_avx512(Args... args) {
  Loop::template run<MaskAdder>(args...);
}
#endif

template <class Loop, class... Args> __attribute__((flatten)) void portably(Args... args) {
  Loop::template run<VectorAdder>(args...);
}

// Points `function` at a loop in the best instructions that the processor has, or no better than
// GPU_SPARSE_SIMD says: avx2 or portable.
template <class Loop, class... Args> void choose(void (*&function)(Args...), [[maybe_unused]] const std::string& most) {
  function = portably<Loop, Args...>;
#ifdef GS_X86
  if (most == "portable") return;
  if (__builtin_cpu_supports("avx2")) function = with_avx2<Loop, Args...>;
  if (most != "avx2" && __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl")) {
    function = with_avx512<Loop, Args...>;
  }
#endif
}

}  // namespace gs::cpu
