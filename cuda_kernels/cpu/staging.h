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
#include "spelling.h"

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

  // Takes a tile of entries, a table at a time so that it stays in cache.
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
        const u64* __restrict at = keys + start * Table::KEY_LIMBS;
        if (table.b2 <= NARROW_CELLS) {
          for (size_t i = 0; i < part; ++i) cells[i] = table.template locate<true>(at + i * Table::KEY_LIMBS, patterns[i]);
        } else {
          for (size_t i = 0; i < part; ++i) cells[i] = table.locate(at + i * Table::KEY_LIMBS, patterns[i]);
        }
        if (LANES == 64 || table.b2 > NARROW_CELLS) {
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
  __attribute__((noinline)) void spill(size_t cell) {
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
template <class V> GS_CLONES bool narrow_values(const V* __restrict values, size_t count, i16* __restrict out) {
  int wrong = 0;
  for (size_t i = 0; i < count; ++i) {
    const int whole = int(lesser(greater(values[i], V(-LARGEST_STAGED)), V(LARGEST_STAGED)));
    out[i] = i16(whole);
    wrong |= V(whole) != values[i];
  }
  return !wrong;
}

template <class Stage>
__attribute__((flatten)) void stage_portably(Stage& staging, const u64* keys, const i16* values, size_t count) {
  staging.template add<VectorAdder<16>>(keys, values, count);
}

#ifdef GS_X86
template <class Stage>
__attribute__((flatten, GS_AVX2)) void stage_avx2(Stage& staging, const u64* keys, const i16* values, size_t count) {
  staging.template add<ShuffleAdder>(keys, values, count);
}

template <class Stage>
__attribute__((flatten, GS_AVX512)) void stage_avx512(Stage& staging, const u64* keys, const i16* values, size_t count) {
  staging.template add<MaskAdder>(keys, values, count);
}
#endif

// The best that the processor has, or no better than GPU_SPARSE_SIMD says: avx2 or portable.
template <class Stage> auto choose_staging([[maybe_unused]] const std::string& most) {
#ifdef GS_X86
  const bool avx512 = __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512dq") &&
                      __builtin_cpu_supports("avx512vl");
  if (avx512 && most != "avx2" && most != "portable") return stage_avx512<Stage>;
  if (__builtin_cpu_supports("avx2") && most != "portable") return stage_avx2<Stage>;
#endif
  return stage_portably<Stage>;
}

GS_INLINE double times(i64 count, double value) { return double(count) * value; }
GS_INLINE i64 times(i64 count, i64 value) { return i64(u64(count) * u64(value)); }

template <int LANES, class T> GS_CLONES void add_totals(const i64* totals, Value<T> unit, T* __restrict lanes) {
  GS_ACROSS_LANES
  for (int l = 0; l < LANES; ++l) lanes[l] = add(lanes[l], T(times(totals[l], unit)));
}

// The tables of all the threads.
template <class Table, bool COUNTS> class Stagings {
 public:
  Stagings(const Words& w, int threads, const std::string& simd)
      : cells_(WORD_TABLES * size_t(w.b2)), stage_(choose_staging<Staging<Table, COUNTS>>(simd)) {
    for (int i = 0; i < threads; ++i) all_.emplace_back(w);
  }

  void add(size_t thread, const u64* keys, const i16* values, size_t count) { stage_(all_[thread], keys, values, count); }

  // Adds one part of the cells to y, times `unit`. The parts are as many as the threads.
  template <class T> void merge(size_t part, Value<T> unit, T* y) const {
    for (size_t cell = cells_ * part / all_.size(); cell < cells_ * (part + 1) / all_.size(); ++cell) {
      alignas(64) i64 totals[Table::LANES];
      sum(cell, totals);
      add_totals<Table::LANES>(totals, unit, y + cell * Table::LANES);
    }
  }

 private:
  GS_CLONES void sum(size_t cell, i64* totals) const {
    std::fill_n(totals, Table::LANES, 0);
    for (const auto& staging : all_) staging.add_cell_to(cell, totals);
  }

  size_t cells_;
  void (*stage_)(Staging<Table, COUNTS>&, const u64*, const i16*, size_t);
  std::vector<Staging<Table, COUNTS>> all_;
};

// A thread's own tables pay only if it has several entries for each of their cells.
inline int staging_threads(const Words& w, size_t count, int most) {
  return int(std::clamp<size_t>(count / std::max(STAGED_TILE, 2 * WORD_TABLES * size_t(w.b2)), 1, most));
}

// Adds the run to y through the staging tables. Returns false, with y as it was, if they cannot take it.
template <class Table, bool COUNTS, class T>
bool add_staged(const Words& w, T* y, const Run<Value<T>>& run, int most_threads, const std::string& simd) {
  i16 first;
  if (run.count < w.b2 || run.count >> 31 || !(COUNTS || narrow_values(run.values, 1, &first))) return false;
  const int threads = staging_threads(w, run.count, most_threads);
  Stagings<Table, COUNTS> stagings(w, threads, simd);
  std::atomic<size_t> next{0};
  std::atomic<bool> fits{true};
  const auto stage = [&](size_t own) {
    i16 values[COUNTS ? 1 : STAGED_TILE];
    for (size_t start; fits && (start = STAGED_TILE * next++) < run.count;) {
      const Run<Value<T>> tile = run.part(start, STAGED_TILE, Table::KEY_LIMBS);
      if (COUNTS || narrow_values(tile.values, tile.count, values)) stagings.add(own, tile.keys, values, tile.count);
      else fits = false;
    }
  };
  in_two_phases(threads, stage, [&](size_t part) {
    if (fits) stagings.merge(part, COUNTS ? *run.values : 1, y);
  });
  return fits;
}

// The same for long keys that share one value. They are spelled a tile at a time, within the cache.
template <class T>
bool add_strings(const Words& head, T* head_y, const Words& body, T* body_y, const u64* salts, const Strings& keys,
                 Value<T> value, int most_threads, const std::string& simd) {
  if (keys.count < body.b2 || (size_t(keys.offsets[keys.count] - keys.offsets[0]) / 8 + keys.count) >> 31) return false;
  const int threads = staging_threads(head, keys.count, most_threads);
  Stagings<HeadTable<u64>, true> heads(head, threads, simd);
  Stagings<BodyTable, true> bodies(body, threads, simd);
  std::atomic<size_t> next{0};
  const auto stage = [&](size_t own) {
    std::vector<u64> prints(STAGED_TILE), chunks;
    for (size_t start; (start = STAGED_TILE * next++) < keys.count;) {
      const Strings tile = keys.part(start, std::min(start + STAGED_TILE, keys.count));
      const size_t count = tile.chunks();
      chunks.resize(std::max(chunks.size(), 2 * count + 4));
      spell_strings(salts, tile, prints.data(), chunks.data(), chunks.data() + chunks.size());
      heads.add(own, prints.data(), nullptr, tile.count);
      bodies.add(own, chunks.data(), nullptr, count);
    }
  };
  in_two_phases(threads, stage, [&](size_t part) {
    heads.merge(part, value, head_y);
    bodies.merge(part, value, body_y);
  });
  return true;
}

}  // namespace gs::cpu
