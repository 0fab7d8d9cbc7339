// y += Phi x. Each thread owns whole tables, so there are no atomics, and every cell gets its
// terms in one order whatever the number of threads.
#pragma once
#include "../common/combine.h"
#include "../common/signs.h"
#include "tile.h"

namespace gs::cpu {

constexpr size_t TILE_KEYS = 1 << 16;  // a tile's nodes and one table stay in L2 together

// A cell's lanes where they are added. Whole weights are staged in lanes narrower than y's.
//
// `finish` leaves all in y. If it returns false, nothing was added, and the tile must go in another way.
template <int LANES, class T> struct Direct {
  using Weight = T;
  T* cells;

  GS_INLINE void fetch(size_t at) const {
    if (LANES == 8) __builtin_prefetch(cells + 8 * at, 1);
  }
  GS_INLINE void add(size_t at, size_t pattern, T value) const {
    T* __restrict cell = cells + at * LANES;
    const T* __restrict signs = SIGNS<T>.signs[pattern];
#pragma GCC unroll 1
    for (int l = 0; l < LANES; ++l) cell[l] = gs::add(cell[l], times_sign(value, signs[l]));
  }
  GS_INLINE bool finish(u32, size_t) const { return true; }
};

// For weights of 1: a cell is one integer, so that a table fits the first cache. It has each lane's minus
// signs in 7 bits, under the count of all. Nothing is checked until the end, when the counts must add up.
template <class T> struct Counts {
  using Weight = u8;
  static constexpr size_t LOAD = 48;  // keys for each cell, at which a count stays under 128 but for bad luck
  T* cells;
  u64* staged;

  GS_INLINE void fetch(size_t) const {}
  GS_INLINE void add(size_t at, size_t pattern, u8) const { staged[at] += MINUS_COUNTS.counts[pattern]; }
  GS_INLINE bool finish(u32 b2, size_t keys) const {
    u64 total = 0, all = 0;
    for (size_t at = 0; at < b2; ++at) total += staged[at] >> 56, all |= staged[at];
    const bool right = total == keys && !(all >> 63);  // a count that wraps loses more than carries give it
    for (size_t at = 0; right && at < b2; ++at) {
      const u64 counts = staged[at];
      const u32 halves[] = {u32(counts), u32(counts >> 28)};
      T* __restrict cell = cells + 8 * at;
      for (int h = 0; h < 2; ++h) {
#pragma GCC unroll 1
        for (u32 l = 0; l < 4; ++l) cell[4 * h + l] = gs::add(cell[4 * h + l], T(int(counts >> 56) - 2 * int(halves[h] >> 7 * l & 127)));
      }
    }
    std::fill_n(staged, b2, 0);
    return right;
  }
};

// Eight lanes of 32 bits, which a tile's weights cannot fill.
template <class T> struct Ints {
  using Weight = int;
  static constexpr int LARGEST = (1u << 31) / (TILE_KEYS + 16);
  T* cells;
  int* staged;

  GS_INLINE void fetch(size_t at) const { __builtin_prefetch(staged + 8 * at, 1); }
  GS_INLINE void add(size_t at, size_t pattern, int value) const { Direct<8, int>{staged}.add(at, pattern, value); }
  GS_INLINE bool finish(u32 b2, size_t) const {
    for (size_t i = 0; i < 8 * size_t(b2); ++i) cells[i] = gs::add(cells[i], T(staged[i])), staged[i] = 0;
    return true;
  }
};

// Adds a tile to one table. Cells are found a step ahead, and fetched a few keys ahead.
template <bool NARROW, class Lanes>
GS_CLONES bool add_tile(const Stage& s, int table, const TileEncoder& tile, const typename Lanes::Weight* values,
                        size_t count, const Lanes lanes) {
  constexpr size_t STEP = 128, AHEAD = 16;
  const int j = table % s.d2;
  const u64 salt = s.second_salts[table];
  const u32 b2 = s.b2, sign_mask = s.sign_mask, shift = 8 * (j & 3);
  const u32* places = tile.places.get();
  const u32* symbols = tile.patterns.get() + (j >> 2) * tile.size;
  alignas(64) u32 rows[3][STEP] = {}, patterns[2][STEP];
  const auto find = [&](size_t step) GS_LAMBDA {
#pragma GCC unroll 2
    for (size_t i = 0; i < STEP; ++i) {
      const u32 hash = hash_bucket(places[step * STEP + i], salt);
      rows[step % 2][i] = cell_of<NARROW>(hash, b2);
      patterns[step % 2][i] = (symbols[step * STEP + i] >> shift ^ (hash & sign_mask));
    }
  };
  const auto add_step = [&](size_t step, size_t keys) GS_LAMBDA {
    const u32 *now = rows[step % 2], *which = patterns[step % 2];
    if (step % 2) std::copy_n(rows[0], AHEAD, rows[2]);
    asm("" : "+r"(now), "+r"(which));  // or the compiler redoes these sums for each key
#pragma GCC unroll 4
    for (size_t i = 0; i < keys; i += 4) {
      // Some hosts make a load wait for the address of every earlier store, so these come first.
      size_t cells[4];
      for (size_t j = 0; j < 4; ++j) {
        cells[j] = now[i + j];
        asm volatile("" : "+r"(cells[j]));
      }
      for (size_t j = 0; j < 4; ++j) lanes.fetch(now[i + j + AHEAD]), lanes.add(cells[j], u8(which[i + j]), values[step * STEP + i + j]);
    }
  };
  find(0);
  for (size_t step = 0; step < count / STEP; ++step) {
    find(step + 1);
    add_step(step, STEP);
  }
#pragma GCC unroll 1
  for (size_t i = count / STEP * STEP; i < count; ++i) lanes.add(rows[i / STEP % 2][i % STEP], u8(patterns[i / STEP % 2][i % STEP]), values[i]);
  return lanes.finish(b2, count);
}

// A batch's whole weights in runs by their size, so that one large weight does not slow its neighbours.
template <class V> struct Sorted {
  Sorted(const std::vector<Run<V>>& given, int limbs, size_t count) : keys(new u64[count * limbs]), values(new V[count]) {
    const auto size_of = [](V value) { return (value != 1) + (magnitude(double(value)) > Ints<V>::LARGEST); };
    size_t next[4] = {};
    for (const auto& run : given) {
      for (size_t i = 0; i < run.count; ++i) ++next[1 + size_of(run.values[i * run.stride])];
    }
    for (int size = 0; size < 3; ++size) {
      runs.push_back({&keys[next[size] * limbs], &values[next[size]], next[size + 1], 1});
      next[size + 1] += next[size];
    }
    for (const auto& run : given) {
      for (size_t i = 0; i < run.count; ++i) {
        const size_t at = next[size_of(run.values[i * run.stride])]++;
        values[at] = run.values[i * run.stride];
        for (int w = 0; w < limbs; ++w) keys[at * limbs + w] = run.keys[i * limbs + w];
      }
    }
  }

  std::unique_ptr<u64[]> keys;
  std::unique_ptr<V[]> values;
  std::vector<Run<V>> runs;  // for Counts, for Ints, and for neither
};

// One thread's share of a stage: a range of its tables.
template <class T> struct Share {
  Stage s;
  T* y;
  int first, last;
  TileEncoder tile;
  bool staged;  // whether the runs are those of `Sorted`
  Aligned<u8> weights{8 * tile.size};  // of the tile, in the type that its lanes take
  Aligned<u64> counts{size_t(staged) * s.b2};
  Aligned<int> ints{size_t(8) * staged * s.b2};

  void add(const std::vector<Run<Value<T>>>& runs) {
    for (int r = first / s.d2; r * s.d2 < last; ++r) {
      for (size_t i = 0; i < runs.size(); ++i) {
        const size_t step = staged && !i ? std::min(tile.size, Counts<T>::LOAD * s.b2) : tile.size;
        for (size_t start = 0; start < runs[i].count; start += step) {
          const Run<Value<T>> part = runs[i].part(start, step, s.key_limbs());
          const size_t size = staged && part.count >= 2 * s.b2 ? i : 2;
          tile.encode(r, part.keys, part.count);
          if (size == 0) add<true>(r, part, Counts<T>{nullptr, counts.data()});
          else if (size == 1) add<true>(r, part, Ints<T>{nullptr, ints.data()});
          else if (s.lanes == 8 && s.b2 <= NARROW_CELLS) add<true>(r, part, Direct<8, T>{});
          else with_lanes(s.lanes, [&](auto lanes) { add<false>(r, part, Direct<lanes(), T>{}); });
        }
      }
    }
  }

  template <bool NARROW, class Lanes> void add(int r, const Run<Value<T>>& run, Lanes lanes) {
    using Weight = typename Lanes::Weight;
    Weight* const amounts = reinterpret_cast<Weight*>(weights.data());
    for (size_t i = 0; !std::is_same_v<Lanes, Counts<T>> && i < run.count; ++i) amounts[i] = Weight(run.values[i * run.stride]);
    for (int table = std::max(first, r * s.d2); table < std::min(last, (r + 1) * s.d2); ++table) {
      lanes.cells = y + s.row(table, 0);
      if (add_tile<NARROW>(s, table, tile, amounts, run.count, lanes)) continue;
      T* const ones = reinterpret_cast<T*>(weights.data());
      std::fill_n(ones, run.count, 1);
      add_tile<true>(s, table, tile, ones, run.count, Direct<8, T>{lanes.cells});
    }
  }
};

// Each stage comes with its own rows of y. Returns as `Kernels.accumulate` does.
template <class T>
size_t accumulate(const std::vector<std::pair<Stage, T*>>& stages, const Run<Value<T>>& all,
                bool repeats, double grid, bool whole, int most_threads) {
  if (!all.count) return 0;
  const Batch<Value<T>> batch(all, stages[0].first.key_limbs(), stages[0].first.tables(), repeats, grid, most_threads);
  size_t keys = 1;
  for (const auto& run : batch.runs) keys += run.count;
  const int threads = threads_for(3.0 * keys * stages[0].first.tables(), most_threads);
  // Everything is allocated before y changes, so running out of memory leaves y as it was.
  const Stage& one = stages[0].first;
  const bool staged = whole && stages.size() == 1 && one.lanes == 8 && one.b2 <= NARROW_CELLS && keys >= 4 * one.b2;
  const Sorted<Value<T>> sorted(staged ? batch.runs : std::vector<Run<Value<T>>>(), one.key_limbs(), staged * keys + 1);
  std::vector<Share<T>> shares;
  for (const auto& [s, y] : stages) {
    const int parts = std::min(threads, s.tables());
    const size_t roomy = (size_t(4) << 20) / (parts * stages.size() * (s.codeword_limbs() + 2));
    const size_t tile = std::min({keys, TILE_KEYS, std::max(roomy, STRETCH)});
    for (int part = 0; part < parts; ++part) {
      const int first = s.tables() * part / parts, last = s.tables() * (part + 1) / parts;
      shares.push_back({s, y, first, last, TileEncoder(s, tile, keys >= 512), staged});
    }
  }
  parallel(threads, shares.size(), [&](size_t i) { shares[i].add(staged ? sorted.runs : batch.runs); });
  return std::max<size_t>(1, batch.adds);
}

}  // namespace gs::cpu
