// Small whole values go first into tables of 16-bit lanes, a quarter the size of y, where a cell is
// one or two vector adds. Each thread has its own, and no lane can wrap: a cell counts the mass that
// it has taken, and is emptied into 64-bit lanes before that could pass 2^15. The integer totals
// reach y in one add, so y does not depend on the threads, and rounds no more than on the plain path.
#pragma once
#include <cstdlib>
#include <cstring>
#include <string>

#include "../words.cuh"
#include "combine.h"

#if defined(__x86_64__) && defined(__GNUC__)
#include <immintrin.h>
#define GS_X86 1
#endif

namespace gs::cpu {

using i16 = short;
constexpr int LARGEST_STAGED = 4095, ROOM = 32767;
constexpr size_t STAGED_TILE = 1 << 15, STAGED_STRETCH = 128;

// Adds ±value to 32 lanes, in vectors of BYTES.
template <int BYTES> struct VectorAdder {
  typedef i16 Vector __attribute__((vector_size(BYTES), may_alias));
  static constexpr int WIDTH = BYTES / 2;

  static inline void add(i16* lanes, const u8* pattern, i16 value) {
    alignas(32) static constexpr unsigned short BITS[16] = {1,   2,   4,    8,    16,   32,   64,    128,
                                                            256, 512, 1024, 2048, 4096, 8192, 16384, 32768};
    for (int first = 0; first < 32; first += WIDTH) {
      i16 half;
      std::memcpy(&half, pattern + first / 16 * 2, 2);
      const Vector bits = *reinterpret_cast<const Vector*>(BITS + first % 16), minus = (bits & half) == bits;
      *reinterpret_cast<Vector*>(lanes + first) += (minus ^ value) - minus;
    }
  }
};

#ifdef GS_X86
struct MaskAdder {
  __attribute__((target("avx512f,avx512bw"))) static inline void add(i16* lanes, const u8* pattern, i16 value) {
    u32 minus;
    std::memcpy(&minus, pattern, 4);
    const __m512i plus = _mm512_set1_epi16(value), before = _mm512_load_si512(lanes);
    _mm512_store_si512(lanes, _mm512_mask_sub_epi16(_mm512_add_epi16(before, plus), minus, before, plus));
  }
};
#endif

// Calls add(i, cells[i]) for each i. Cells are read a group at a time: many hosts make a load wait
// for the address of every earlier store, and one by one the adds would then form a chain.
template <class Add> GS_INLINE void in_groups(const u32* cells, size_t count, const Add& add) {
  size_t i = 0;
  for (; i + 8 <= count; i += 8) {
    u64 pairs[4];
#pragma GCC unroll 4
    for (int j = 0; j < 4; ++j) {
      std::memcpy(pairs + j, cells + i + 2 * j, 8);
      asm volatile("" : "+r"(pairs[j]));
    }
#pragma GCC unroll 8
    for (int j = 0; j < 8; ++j) add(i + j, u32(pairs[j / 2] >> 32 * (j & 1)));
  }
  for (; i < count; ++i) add(i, cells[i]);
}

// Zeroed memory on a cache line, whose pages cost nothing until they are touched.
template <class T> class Untouched {
 public:
  explicit Untouched(size_t count) : memory_(std::calloc(count * sizeof(T) + 64, 1), std::free) {
    if (!memory_) throw std::bad_alloc();
  }
  T* data() const { return reinterpret_cast<T*>((reinterpret_cast<size_t>(memory_.get()) + 63) & ~size_t(63)); }

 private:
  std::unique_ptr<void, void (*)(void*)> memory_;
};

// One thread's totals.
template <class Table> class Staging {
 public:
  static constexpr int LANES = Table::LANES;

  explicit Staging(const Words& w)
      : w_(w), narrow_(w.row(WORD_TABLES, 0)), wide_(w.row(WORD_TABLES, 0)), mass_(WORD_TABLES * size_t(w.b2)),
        spilt_(WORD_TABLES * size_t(w.b2)) {}

  // Takes up to STAGED_TILE entries, a table at a time so that it stays in cache. SHARED says that
  // they all have values[0].
  template <class Adder, bool SHARED> GS_INLINE void add(const u64* keys, const i16* values, size_t count) {
    for (int t = 0; t < WORD_TABLES; ++t) {
      const Table table(w_, t);
      const size_t first = size_t(t) * w_.b2;
      i16* const lanes = narrow_.data() + first * LANES;
      int* const mass = mass_.data() + first;
      const i16 shared = values[0];
      for (size_t start = 0; start < count; start += STAGED_STRETCH) {
        const size_t part = std::min(STAGED_STRETCH, count - start);
        alignas(64) u32 cells[STAGED_STRETCH];
        alignas(64) typename Table::Pattern patterns[STAGED_STRETCH];
        const u64* __restrict at = keys + start * Table::KEY_WORDS;
        if (w_.b2 <= NARROW_CELLS) {
          for (size_t i = 0; i < part; ++i) cells[i] = table.template locate<true>(at + i * Table::KEY_WORDS, patterns[i]);
        } else {
          for (size_t i = 0; i < part; ++i) cells[i] = table.locate(at + i * Table::KEY_WORDS, patterns[i]);
          for (size_t i = 0; i < part; ++i) __builtin_prefetch(lanes + size_t(cells[i]) * LANES, 1);
        }
        const auto add_one = [&](size_t i, size_t cell) __attribute__((always_inline)) {
          const i16 value = SHARED ? shared : values[start + i];
          for (int l = 0; l < LANES; l += 32) {
            Adder::add(lanes + cell * LANES + l, reinterpret_cast<const u8*>(patterns + i) + l / 8, value);
          }
          if (__builtin_expect((mass[cell] += std::abs(value)) > ROOM - LARGEST_STAGED, 0)) spill(first + cell);
        };
        in_groups(cells, part, add_one);
      }
    }
  }

  GS_INLINE void add_cell_to(size_t cell, i64* __restrict totals) const {
    const i16* narrow = narrow_.data() + cell * LANES;
    for (int l = 0; l < LANES; ++l) totals[l] += narrow[l];
    if (!spilt_.data()[cell]) return;
    for (int l = 0; l < LANES; ++l) totals[l] += wide_.data()[cell * LANES + l];
  }

 private:
  __attribute__((noinline)) void spill(size_t cell) {
    i16* narrow = narrow_.data() + cell * LANES;
    for (int l = 0; l < LANES; ++l) wide_.data()[cell * LANES + l] += narrow[l], narrow[l] = 0;
    mass_.data()[cell] = 0, spilt_.data()[cell] = true;
  }

  Words w_;
  Untouched<i16> narrow_;
  Untouched<i64> wide_;
  Untouched<int> mass_;
  Untouched<bool> spilt_;
};

// Returns false if a value is not small and whole.
template <class V> GS_INLINE bool narrow_values(const V* __restrict values, size_t count, i16* __restrict out) {
  int wrong = 0;
  for (size_t i = 0; i < count; ++i) {
    const int whole = int(lesser(greater(values[i], V(-LARGEST_STAGED)), V(LARGEST_STAGED)));
    out[i] = i16(whole);
    wrong |= V(whole) != values[i];
  }
  return !wrong;
}

template <class Adder, class Table, class V> GS_INLINE bool stage_tile(Staging<Table>& staging, const Run<V>& run) {
  i16 values[STAGED_TILE];
  if (!narrow_values(run.values, run.stride ? run.count : 1, values)) return false;
  if (run.stride) staging.template add<Adder, false>(run.keys, values, run.count);
  else staging.template add<Adder, true>(run.keys, values, run.count);
  return true;
}

template <class Table, class V>
__attribute__((flatten)) bool stage_portably(Staging<Table>& staging, const Run<V>& run) {
  return stage_tile<VectorAdder<16>>(staging, run);
}

#ifdef GS_X86
template <class Table, class V>
__attribute__((flatten, target("avx2"))) bool stage_avx2(Staging<Table>& staging, const Run<V>& run) {
  return stage_tile<VectorAdder<32>>(staging, run);
}

template <class Table, class V>
__attribute__((flatten, target("avx512f,avx512bw,avx512dq,avx512vl")))
bool stage_avx512(Staging<Table>& staging, const Run<V>& run) {
  return stage_tile<MaskAdder>(staging, run);
}
#endif

// The best that the processor has, or no better than GPU_SPARSE_SIMD says: avx2 or portable.
template <class Table, class V> auto choose_staging(const std::string& most) {
#ifdef GS_X86
  const bool avx512 = __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512dq") &&
                      __builtin_cpu_supports("avx512vl");
  if (avx512 && most != "avx2" && most != "portable") return stage_avx512<Table, V>;
  if (__builtin_cpu_supports("avx2") && most != "portable") return stage_avx2<Table, V>;
#endif
  return stage_portably<Table, V>;
}

template <class Table, class T>
GS_CLONES void merge_cells(const std::vector<Staging<Table>>& all, size_t first, size_t stop, T* y) {
  for (size_t cell = first; cell < stop; ++cell) {
    i64 totals[Table::LANES] = {};
    for (const auto& staging : all) staging.add_cell_to(cell, totals);
    T* lanes = y + cell * Table::LANES;
    for (int l = 0; l < Table::LANES; ++l) lanes[l] = add(lanes[l], T(totals[l]));
  }
}

// Adds the run to y through the staging tables. Returns false, with y as it was, if they cannot take it.
template <class Table, class T>
bool add_staged(const Words& w, T* y, const Run<Value<T>>& run, int most_threads, const std::string& simd) {
  i16 first;
  if (run.count < w.b2 || !narrow_values(run.values, 1, &first)) return false;
  const auto stage = choose_staging<Table, Value<T>>(simd);
  const size_t tiles = (run.count + STAGED_TILE - 1) / STAGED_TILE, cells = WORD_TABLES * size_t(w.b2);
  const int threads = int(std::clamp<size_t>(std::min(tiles, run.count / (2 * cells)), 1, most_threads));
  std::vector<Staging<Table>> all;
  for (int i = 0; i < threads; ++i) all.emplace_back(w);
  std::atomic<size_t> next{0};
  std::atomic<bool> fits{true};
  parallel(threads, threads, [&](size_t own) {
    for (size_t start; fits && (start = STAGED_TILE * next++) < run.count;) {
      if (!stage(all[own], run.part(start, STAGED_TILE, Table::KEY_WORDS))) fits = false;
    }
  });
  if (!fits) return false;
  const int merging = threads_for(0.25 * cells * Table::LANES, threads);
  parallel(merging, merging, [&](size_t i) { merge_cells(all, cells * i / merging, cells * (i + 1) / merging, y); });
  return true;
}

}  // namespace gs::cpu
