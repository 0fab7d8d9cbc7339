// Entries go first into tables of narrow lanes, where a cell is one or two vector adds and a table
// stays in cache. Entries that share one value are counted in 8-bit lanes, and small whole values are
// summed in 16-bit ones. Each thread has its own tables, and no lane can wrap: a cell keeps the mass
// that it has taken, and is emptied into wide lanes in time. The integer totals reach y in one add,
// so y does not depend on the threads, and rounds no more than on the plain path.
#pragma once
#include <cstdlib>
#include <cstring>
#include <string>

#include "../words.cuh"
#include "adders.h"
#include "combine.h"


namespace gs::cpu {

constexpr int LARGEST_STAGED = 4095, ROOM = 32767;
constexpr size_t STAGED_TILE = 1 << 15, STAGED_STRETCH = 128;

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

// One thread's totals. With COUNTS, a lane holds how many of its cell's entries were minus there.
template <class Table, bool COUNTS> class Staging {
  static constexpr int LANES = Table::LANES;
  using Narrow = std::conditional_t<COUNTS, u8, i16>;
  using Wide = std::conditional_t<COUNTS, int, i64>;
  using Mass = std::conditional_t<COUNTS, u8, unsigned short>;

 public:
  explicit Staging(const Words& w)
      : w_(w), narrow_(w.row(WORD_TABLES, 0)), wide_(w.row(WORD_TABLES, 0)), mass_(WORD_TABLES * size_t(w.b2)),
        spilt_(WORD_TABLES * size_t(w.b2)) {}

  // Takes up to STAGED_TILE entries, a table at a time so that it stays in cache.
  template <class Adder> GS_INLINE void add(const u64* keys, const i16* values, size_t count) {
    for (int t = 0; t < WORD_TABLES; ++t) {
      const Table table(w_, t);
      const size_t first = size_t(t) * w_.b2;
      Narrow* const lanes = narrow_.data() + first * LANES;
      Mass* const mass = mass_.data() + first;
      for (size_t start = 0; start < count; start += STAGED_STRETCH) {
        const size_t part = std::min(STAGED_STRETCH, count - start);
        alignas(64) u32 cells[STAGED_STRETCH];
        alignas(64) typename Table::Pattern patterns[STAGED_STRETCH];
        const u64* __restrict at = keys + start * Table::KEY_WORDS;
        if (table.b2 <= NARROW_CELLS) {
          for (size_t i = 0; i < part; ++i) cells[i] = table.template locate<true>(at + i * Table::KEY_WORDS, patterns[i]);
        } else {
          for (size_t i = 0; i < part; ++i) cells[i] = table.locate(at + i * Table::KEY_WORDS, patterns[i]);
          for (size_t i = 0; i < part; ++i) __builtin_prefetch(lanes + size_t(cells[i]) * LANES, 1);
        }
        in_groups(cells, part, [&](size_t i, size_t cell) __attribute__((always_inline)) {
          const u8* pattern = reinterpret_cast<const u8*>(patterns + i);
          bool full;
          if constexpr (COUNTS) {
            Adder::template count<LANES>(lanes + cell * LANES, pattern);
            full = ++mass[cell] == 255;
          } else {
            const i16 value = values[start + i];
            for (int l = 0; l < LANES; l += 32) Adder::add(lanes + cell * LANES + l, pattern + l / 8, value);
            full = (mass[cell] += std::abs(value)) > ROOM - LARGEST_STAGED;
          }
          if (__builtin_expect(full, 0)) spill(first + cell);
        });
      }
    }
  }

  template <class Total> GS_INLINE void add_narrow_to(size_t cell, Total* __restrict totals) const {
    const Narrow* __restrict narrow = narrow_.data() + cell * LANES;
    const int mass = mass_.data()[cell];
    GS_ACROSS_LANES
    for (int l = 0; l < LANES; ++l) totals[l] += COUNTS ? mass - 2 * narrow[l] : narrow[l];
  }

  GS_INLINE void add_cell_to(size_t cell, i64* __restrict totals) const {
    add_narrow_to(cell, totals);
    if (!spilt_.data()[cell]) return;
    for (int l = 0; l < LANES; ++l) totals[l] += wide_.data()[cell * LANES + l];
  }

 private:
  GS_INLINE void spill(size_t cell) {
    add_narrow_to(cell, wide_.data() + cell * LANES);
    std::fill_n(narrow_.data() + cell * LANES, LANES, 0);
    mass_.data()[cell] = 0, spilt_.data()[cell] = true;
  }

  Words w_;
  Untouched<Narrow> narrow_;
  Untouched<Wide> wide_;
  Untouched<Mass> mass_;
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

template <class Adder, class Table, bool COUNTS, class V>
GS_INLINE bool stage_tile(Staging<Table, COUNTS>& staging, const Run<V>& run) {
  i16 values[COUNTS ? 1 : STAGED_TILE];
  if (!COUNTS && !narrow_values(run.values, run.count, values)) return false;
  staging.template add<Adder>(run.keys, values, run.count);
  return true;
}

template <class Stage, class V> __attribute__((flatten)) bool stage_portably(Stage& staging, const Run<V>& run) {
  return stage_tile<VectorAdder<16>>(staging, run);
}

#ifdef GS_X86
template <class Stage, class V> __attribute__((flatten, GS_AVX2)) bool stage_avx2(Stage& staging, const Run<V>& run) {
  return stage_tile<ShuffleAdder>(staging, run);
}

template <class Stage, class V> __attribute__((flatten, GS_AVX512)) bool stage_avx512(Stage& staging, const Run<V>& run) {
  return stage_tile<MaskAdder>(staging, run);
}
#endif

// The best that the processor has, or no better than GPU_SPARSE_SIMD says: avx2 or portable.
template <class Stage, class V> auto choose_staging([[maybe_unused]] const std::string& most) {
#ifdef GS_X86
  const bool avx512 = __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512dq") &&
                      __builtin_cpu_supports("avx512vl");
  if (avx512 && most != "avx2" && most != "portable") return stage_avx512<Stage, V>;
  if (__builtin_cpu_supports("avx2") && most != "portable") return stage_avx2<Stage, V>;
#endif
  return stage_portably<Stage, V>;
}

GS_INLINE double times(i64 count, double value) { return double(count) * value; }
GS_INLINE i64 times(i64 count, i64 value) { return i64(u64(count) * u64(value)); }

template <class Table, bool COUNTS, class T>
GS_CLONES void merge_cells(const std::vector<Staging<Table, COUNTS>>& all, Value<T> unit, size_t first, size_t stop, T* y) {
  for (size_t cell = first; cell < stop; ++cell) {
    i64 totals[Table::LANES] = {};
    for (const auto& staging : all) staging.add_cell_to(cell, totals);
    T* lanes = y + cell * Table::LANES;
    for (int l = 0; l < Table::LANES; ++l) lanes[l] = add(lanes[l], T(times(totals[l], unit)));
  }
}

// Adds the run to y through the staging tables. Returns false, with y as it was, if they cannot take it.
template <class Table, bool COUNTS, class T>
bool add_staged(const Words& w, T* y, const Run<Value<T>>& run, int most_threads, const std::string& simd) {
  i16 first;
  if (run.count < w.b2 || run.count >> 31 || !(COUNTS || narrow_values(run.values, 1, &first))) return false;
  const auto stage = choose_staging<Staging<Table, COUNTS>, Value<T>>(simd);
  const size_t tiles = (run.count + STAGED_TILE - 1) / STAGED_TILE, cells = WORD_TABLES * size_t(w.b2);
  const int threads = int(std::clamp<size_t>(std::min(tiles, run.count / (2 * cells)), 1, most_threads));
  std::vector<Staging<Table, COUNTS>> all;
  for (int i = 0; i < threads; ++i) all.emplace_back(w);
  std::atomic<size_t> next{0};
  std::atomic<bool> fits{true};
  parallel(threads, threads, [&](size_t own) {
    for (size_t start; fits && (start = STAGED_TILE * next++) < run.count;) {
      if (!stage(all[own], run.part(start, STAGED_TILE, Table::KEY_WORDS))) fits = false;
    }
  });
  if (!fits) return false;
  const int parts = threads_for(0.5 * cells * Table::LANES, threads);
  parallel(parts, parts, [&](size_t i) {
    merge_cells(all, COUNTS ? *run.values : 1, cells * i / parts, cells * (i + 1) / parts, y);
  });
  return true;
}

}  // namespace gs::cpu
