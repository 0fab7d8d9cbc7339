#include "places.h"

namespace gs::cpu {
namespace {

// LIMBS is the keys' width, or 0 for any.
template <int LIMBS>
GS_INLINE void place_limbs(const Stage s, int r, const u64* __restrict keys, int count,
                           u32* __restrict places, Limbs __restrict rests) {
  const size_t limbs = LIMBS ? LIMBS : s.key_limbs();
  if (s.placing == FEISTEL) {
    for (int i = 0; i < count; ++i) {
      const auto sink = [&](int w, u64 rest) { rests[w][i] = rest; };
      places[i] = split_key(s, r, keys + i * limbs, limbs, sink);
    }
  } else if (s.placing == SIPHASH) {
    for (int i = 0; i < count; ++i) places[i] = hashed_place<true>(s, r, keys + i * limbs, limbs);
  } else {
    for (int i = 0; i < count; ++i) places[i] = hashed_place<false>(s, r, keys + i * limbs, limbs);
  }
}

template <int WIDTH>
GS_INLINE void place_blocks(const Stage s, int r, const u64* __restrict keys, int count,
                            u32* __restrict places, u64* __restrict rests) {
  for (int i = 0; i < count; ++i) places[i] = cipher_place<WIDTH>(s, r, keys[i], rests[i]);
}

GS_CLONES void place(const Stage& s, int r, const u64* keys, int count, u32* places, Limbs rests) {
  if (s.placing == IDENTITY) return void(std::copy_n(keys, count, places));
  if (s.placing == SPECK) {
    if (s.key_bits == 32) return place_blocks<16>(s, r, keys, count, places, rests[0]);
    if (s.key_bits == 48) return place_blocks<24>(s, r, keys, count, places, rests[0]);
    return place_blocks<32>(s, r, keys, count, places, rests[0]);
  }
  if (s.key_limbs() == 1) return place_limbs<1>(s, r, keys, count, places, rests);
  if (s.key_limbs() == 2) return place_limbs<2>(s, r, keys, count, places, rests);
  if (s.key_limbs() == 4) return place_limbs<4>(s, r, keys, count, places, rests);
  place_limbs<0>(s, r, keys, count, places, rests);
}

}  // namespace

void find_places(const Stage& s, int r, const u64* keys, int count, u32* places, Limbs rests) {
  place(s, r, keys, count, places, rests);
}

void encode_nodes(const Stage& s, int r, const u64* keys, int count, u32* places,
                  u64 (*codewords)[MOST_CODEWORD_LIMBS]) {
  const Stage stage = s;
  if (stage.placing == IDENTITY) {
    for (int i = 0; i < count; ++i) places[i] = u32(keys[i]), std::fill_n(codewords[i], stage.codeword_limbs(), 0);
    return;
  }
  for (int i = 0; i < count; ++i) places[i] = encode_node(stage, r, keys + i * stage.key_limbs(), codewords[i]);
}

}  // namespace gs::cpu
