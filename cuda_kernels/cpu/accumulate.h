// y += Phi x. Each thread owns whole tables, so there are no atomics, and every cell gets its
// terms in the order of the keys whatever the number of threads.
#pragma once
#include "combine.h"
#include "signs.h"
#include "tile.h"

namespace gs::cpu {

constexpr size_t TILE_KEYS = 1 << 16;  // a tile's nodes and one table stay in L2 together

// Adds a tile to one table. Cells are found two steps ahead and fetched one step ahead, so the
// hashing of one step hides the memory traffic of another.
template <int LANES, bool NARROW, class T>
GS_CLONES void add_tile(const Stage& s, int table, const TileEncoder& tile, const T* values,
                        size_t count, T* y) {
  constexpr size_t STEP = 32;
  const int j = table % s.d2;
  const u64 salt = s.second_salts[table], shift = 8 * (j & 7);
  const u32 b2 = s.b2, sign_mask = s.sign_mask;
  const u32* places = tile.places.get();
  const u64* symbols = tile.codewords.get() + (j >> 3) * tile.size;
  T* const cells = y + s.row(table, 0);
  alignas(64) u32 rows[4][STEP], patterns[4][STEP];
  const auto find = [&](size_t step) __attribute__((always_inline)) {
#pragma GCC unroll 1
    for (size_t i = 0; i < STEP; ++i) {
      const u32 place = places[step * STEP + i], hash = hash_bucket(place & BUCKET_MASK, salt);
      rows[step % 4][i] = cell_of<NARROW>(hash, b2) * LANES;
      patterns[step % 4][i] = 8 * pattern_of(place, u32(symbols[step * STEP + i] >> shift), hash, sign_mask);
    }
  };
  const auto add_step = [&](size_t step, size_t keys) __attribute__((always_inline)) {
    const u32 *now = rows[step % 4], *next = rows[(step + 1) % 4], *which = patterns[step % 4];
    asm("" : "+r"(now), "+r"(next), "+r"(which));  // or the compiler redoes these sums for each key
#pragma GCC unroll 8
    for (size_t i = 0; i < keys; ++i) {
      if (LANES == 8) __builtin_prefetch(cells + next[i], 1);
      T* __restrict cell = cells + now[i];
      const T* __restrict signs = &SIGNS<T>.signs[0][0] + which[i];
      const T value = values[step * STEP + i];
#pragma GCC unroll 1
      for (int l = 0; l < LANES; ++l) cell[l] = add(cell[l], times_sign(value, signs[l]));
    }
  };
  find(0);
  find(1);
  for (size_t step = 0; step < count / STEP; ++step) {
    find(step + 2);
    add_step(step, STEP);
  }
  add_step(count / STEP, count % STEP);
}

// One thread's share of a stage: a range of its tables.
template <class T> struct Share {
  Stage s;
  T* y;
  int first, last;
  TileEncoder tile;
  std::vector<T> values = std::vector<T>(tile.size);

  void add(const std::vector<Run<Value<T>>>& runs) {
    for (int r = first / s.d2; r * s.d2 < last; ++r) {
      for (const auto& run : runs) {
        for (size_t start = 0; start < run.count; start += tile.size) add(r, run, start);
      }
    }
  }

  void add(int r, const Run<Value<T>>& run, size_t start) {
    const size_t count = std::min(tile.size, run.count - start);
    tile.encode(r, run.keys + start * s.key_limbs(), count);
    const T* amounts = values.data();
    if (std::is_same_v<T, Value<T>> && run.stride) {
      amounts = reinterpret_cast<const T*>(run.values + start);
    } else {
      for (size_t i = 0; i < count; ++i) values[i] = T(run.values[(start + i) * run.stride]);
    }
    for (int table = std::max(first, r * s.d2); table < std::min(last, (r + 1) * s.d2); ++table) {
      with_lanes(s.lanes, [&](auto lanes) {
        if constexpr (lanes() == 8) {  // each variant costs seconds of compiling
          if (s.b2 <= NARROW_CELLS) return add_tile<8, true>(s, table, tile, amounts, count, y);
        }
        add_tile<lanes(), false>(s, table, tile, amounts, count, y);
      });
    }
  }
};

// Each stage comes with its own rows of y. Returns as `Kernels.accumulate` does.
template <class T>
size_t accumulate(const std::vector<std::pair<Stage, T*>>& stages, const Run<Value<T>>& all,
                bool repeats, double grid, int most_threads) {
  if (!all.count) return 0;
  const Batch<Value<T>> batch(all, stages[0].first.key_limbs(), stages[0].first.tables(), repeats, grid, most_threads);
  size_t keys = 1;
  for (const auto& run : batch.runs) keys += run.count;
  const int threads = threads_for(3.0 * keys * stages[0].first.tables(), most_threads);
  // Everything is allocated before y changes, so running out of memory leaves y as it was.
  std::vector<Share<T>> shares;
  for (const auto& [s, y] : stages) {
    const int parts = std::min(threads, s.tables());
    const size_t roomy = (size_t(4) << 20) / (parts * stages.size() * (s.codeword_limbs() + 2));
    const size_t tile = std::min({keys, TILE_KEYS, std::max(roomy, STRETCH)});
    for (int part = 0; part < parts; ++part) {
      const int first = s.tables() * part / parts, last = s.tables() * (part + 1) / parts;
      shares.push_back({s, y, first, last, TileEncoder(s, tile, keys >= 512)});
    }
  }
  parallel(threads, shares.size(), [&](size_t i) { shares[i].add(batch.runs); });
  return std::max<size_t>(1, batch.adds);
}

}  // namespace gs::cpu
