#include "places.h"

namespace gs::cpu {
namespace {

// WORDS is the keys' width, or 0 for any.
template <int WORDS>
GS_INLINE void place_words(const Stage s, int r, const u64* __restrict keys, int count,
                           u32* __restrict places, Words __restrict rests) {
  const size_t words = WORDS ? WORDS : s.key_words();
  if (s.placing == FEISTEL) {
    for (int i = 0; i < count; ++i) {
      const auto sink = [&](int w, u64 rest) { rests[w][i] = rest; };
      places[i] = split_key(s, r, keys + i * words, words, sink);
    }
  } else if (s.placing == SIPHASH) {
    for (int i = 0; i < count; ++i) places[i] = hashed_place<true>(s, r, keys + i * words, words);
  } else {
    for (int i = 0; i < count; ++i) places[i] = hashed_place<false>(s, r, keys + i * words, words);
  }
}

template <int WIDTH>
GS_INLINE void place_blocks(const Stage s, int r, const u64* __restrict keys, int count,
                            u32* __restrict places, u64* __restrict rests) {
  for (int i = 0; i < count; ++i) places[i] = cipher_place<WIDTH>(s, r, keys[i], rests[i]);
}

GS_CLONES void place(const Stage& s, int r, const u64* keys, int count, u32* places, Words rests) {
  if (s.placing == IDENTITY) return void(std::copy_n(keys, count, places));
  if (s.placing == SPECK) {
    if (s.key_bits == 32) return place_blocks<16>(s, r, keys, count, places, rests[0]);
    if (s.key_bits == 48) return place_blocks<24>(s, r, keys, count, places, rests[0]);
    return place_blocks<32>(s, r, keys, count, places, rests[0]);
  }
  if (s.key_words() == 1) return place_words<1>(s, r, keys, count, places, rests);
  if (s.key_words() == 2) return place_words<2>(s, r, keys, count, places, rests);
  if (s.key_words() == 4) return place_words<4>(s, r, keys, count, places, rests);
  place_words<0>(s, r, keys, count, places, rests);
}

}  // namespace

void find_places(const Stage& s, int r, const u64* keys, int count, u32* places, Words rests) {
  place(s, r, keys, count, places, rests);
}

void encode_nodes(const Stage& s, int r, const u64* keys, int count, u32* places,
                  u64 (*codewords)[MOST_CODEWORD_WORDS]) {
  const Stage stage = s;
  if (stage.placing == IDENTITY) {
    for (int i = 0; i < count; ++i) places[i] = u32(keys[i]), std::fill_n(codewords[i], stage.codeword_words(), 0);
    return;
  }
  for (int i = 0; i < count; ++i) places[i] = encode_node(stage, r, keys + i * stage.key_words(), codewords[i]);
}

}  // namespace gs::cpu
