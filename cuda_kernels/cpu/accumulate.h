// y += Phi x. Each thread owns whole tables, so there are no atomics, and every cell gets its
// terms in the order of the keys whatever the number of threads.
#pragma once
#include "../encoding.cuh"
#include "combine.h"

namespace gs::cpu {

constexpr size_t TILE_KEYS = 1 << 14;  // a tile's nodes and one table stay in L2 together
constexpr size_t STRETCH = 512;        // keys hashed by one vector loop

// The signs of the eight lanes for each pattern.
template <class T> struct SignTable {
  alignas(64) T signs[256][8] = {};
  constexpr SignTable() {
    for (int pattern = 0; pattern < 256; ++pattern) {
      for (int l = 0; l < 8; ++l) signs[pattern][l] = pattern >> l & 1 ? -1 : 1;
    }
  }
};
template <class T> inline constexpr SignTable<T> SIGNS{};

// One repetition's nodes for a tile of keys. Word w of key i's codeword is at [w * size + i].
template <class T> struct Tile {
  Tile(const Stage& s, size_t keys)
      : size(keys), places(keys), codewords(keys * s.codeword_words()), values(keys) {}
  size_t size;
  std::vector<u32> places;
  std::vector<u64> codewords;
  std::vector<T> values;
};

template <int WORDS>
GS_INLINE void encode_keys(const Stage& s, int r, const u64* keys, size_t count, size_t pitch,
                           u32* __restrict places, u64* __restrict codewords) {
  for (size_t i = 0; i < count; ++i) {
    u64 codeword[WORDS ? WORDS : 128];
    places[i] = encode_node<WORDS>(s, r, keys + i * s.key_words(), codeword);
    for (int w = 0; w < (WORDS ? WORDS : s.codeword_words()); ++w) {
      codewords[w * pitch + i] = codeword[w];
    }
  }
}

// The commonest shapes are spelt out, so that the compiler unrolls the encoder for them.
GS_CLONES inline void encode_tile(const Stage s, int r, const u64* keys, size_t count, size_t pitch,
                                  u32* places, u64* codewords) {
#define GS_SHAPE(WORDS, CONDITION)                                   \
  if (s.blocks <= 1 && s.codeword_words() == WORDS && (CONDITION)) { \
    return encode_keys<WORDS>(s, r, keys, count, pitch, places, codewords); \
  }
#define GS_NARROW(BITS) (s.kind == LINKED && s.key_bits == BITS && s.outer_symbols == 2 && s.degree == 3)
  GS_SHAPE(2, GS_NARROW(32) && s.link_bits == 8)
  GS_SHAPE(2, GS_NARROW(64) && s.link_bits == 8)
  GS_SHAPE(1, s.kind == REST && s.key_bits == 32)
  GS_SHAPE(2, s.kind == REST && s.key_bits == 64)
  GS_SHAPE(1, true)
  GS_SHAPE(2, true)
  GS_SHAPE(4, true)
  GS_SHAPE(8, true)
#undef GS_NARROW
#undef GS_SHAPE
  encode_keys<0>(s, r, keys, count, pitch, places, codewords);
}

template <int LANES, class T>
GS_CLONES void add_tile(const Stage& s, int table, const Tile<T>& tile, size_t count, T* y) {
  const int j = table % s.d2, shift = 8 * (j & 7);
  const u64 salt = s.second_salts[table];
  const u32 b2 = s.b2, sign_mask = s.sign_mask;
  T* const cells = y + s.row(table, 0);
  constexpr size_t AHEAD = 16;
  for (size_t start = 0; start < count; start += STRETCH) {
    const size_t keys = std::min(STRETCH, count - start);
    const u32* places = tile.places.data() + start;
    const u64* symbols = tile.codewords.data() + (j >> 3) * tile.size + start;
    const T* values = tile.values.data() + start;
    u32 rows[STRETCH + AHEAD], patterns[STRETCH];
    for (size_t i = 0; i < keys; ++i) {
      const u32 hash = hash_bucket(places[i] & BUCKET_MASK, salt);
      rows[i] = cell_of(hash, b2) * LANES;
      patterns[i] = 8 * pattern_of(places[i], u32(symbols[i] >> shift), hash, sign_mask);
    }
    std::fill_n(rows + keys, AHEAD, 0);
    for (size_t i = 0; i < keys; ++i) {
      __builtin_prefetch(cells + rows[i + AHEAD], 1);
      T* __restrict cell = cells + rows[i];
      const T* __restrict signs = &SIGNS<T>.signs[0][0] + patterns[i];
      const T value = values[i];
#pragma GCC unroll 1
      for (int l = 0; l < LANES; ++l) cell[l] = add(cell[l], times_sign(value, signs[l]));
    }
  }
}

// One thread's share of a stage: a range of its tables.
template <class T> struct Share {
  Stage stage;
  T* y;
  int first, last;
  Tile<T> tile;

  void add(const Run<Value<T>>& run) {
    const Stage& s = stage;
    for (int r = first / s.d2; r * s.d2 < last; ++r) {
      for (size_t start = 0; start < run.count; start += tile.size) {
        const size_t count = std::min(tile.size, run.count - start);
        encode_tile(s, r, run.keys + start * s.key_words(), count, tile.size, tile.places.data(),
                    tile.codewords.data());
        for (size_t i = 0; i < count; ++i) tile.values[i] = T(run.values[(start + i) * run.stride]);
        for (int table = std::max(first, r * s.d2); table < std::min(last, (r + 1) * s.d2); ++table) {
          with_lanes(s.lanes, [&](auto lanes) { add_tile<lanes()>(s, table, tile, count, y); });
        }
      }
    }
  }
};

// Each stage comes with its own rows of y.
template <class T>
void accumulate(const std::vector<std::pair<Stage, T*>>& stages, const Run<Value<T>>& all,
                bool repeats, int most_threads) {
  if (!all.count) return;
  const Batch<Value<T>> batch(all, stages[0].first.key_words(), repeats, most_threads);
  double cells = 0;
  for (const auto& run : batch.runs) cells += double(run.count) * stages[0].first.tables();
  const int threads = threads_for(4 * cells, most_threads);
  // Everything is allocated before y changes, so running out of memory leaves y as it was.
  std::vector<Share<T>> shares;
  for (const auto& [s, y] : stages) {
    const int parts = std::min(threads, s.tables());
    const size_t roomy = (size_t(4) << 20) / (parts * stages.size() * (s.codeword_words() + 2));
    const size_t tile = std::min({all.count, TILE_KEYS, std::max(roomy, STRETCH)});
    for (int part = 0; part < parts; ++part) {
      const int first = s.tables() * part / parts, last = s.tables() * (part + 1) / parts;
      shares.push_back({s, y, first, last, Tile<T>(s, tile)});
    }
  }
  parallel(threads, shares.size(), [&](size_t i) {
    for (const auto& run : batch.runs) shares[i].add(run);
  });
}

}  // namespace gs::cpu
