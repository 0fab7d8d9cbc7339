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

GS_CLONES void encrypt(const u64* salts, const u64* __restrict keys, int count, u16* __restrict xs, u16* __restrict ys) {
  typedef u16 Halves __attribute__((vector_size(32), may_alias));
  constexpr int GROUP = 4, EACH = sizeof(Halves) / 2;  // enough keys at once that the rounds do not wait for each other
  for (int i = 0; i < count; ++i) xs[i] = u16(u32(keys[i]) >> 16), ys[i] = u16(keys[i]);
  for (int i = count; i % (GROUP * EACH); ++i) xs[i] = ys[i] = 0;
  for (int first = 0; first < count; first += GROUP * EACH) {
    Halves *const at_x = reinterpret_cast<Halves*>(xs + first), *const at_y = reinterpret_cast<Halves*>(ys + first), x[GROUP], y[GROUP];
    for (int g = 0; g < GROUP; ++g) x[g] = at_x[g], y[g] = at_y[g];
#pragma GCC unroll 2
    for (int round = 0; round < Speck<16>::ROUNDS; ++round) {
      const u16 key = u16(salts[round]);
#pragma GCC unroll 4
      for (int g = 0; g < GROUP; ++g) x[g] = ((x[g] >> 7 | x[g] << 9) + y[g]) ^ key, y[g] = (y[g] << 2 | y[g] >> 14) ^ x[g];
    }
    for (int g = 0; g < GROUP; ++g) at_x[g] = x[g], at_y[g] = y[g];
  }
}

GS_INLINE void place_short_blocks(const Stage s, int r, const u64* keys, int count, u32* __restrict places, u64* __restrict rests) {
  alignas(64) u16 xs[STRETCH], ys[STRETCH];
  encrypt_short(s.first_salts + SPECK_SALTS * r, keys, count, xs, ys);
  const u32 rest_bits = 32 - s.bucket_bits;
  for (int i = 0; i < count; ++i) {
    const u32 mixed = u32(xs[i]) << 16 | ys[i];
    places[i] = place_of(s, mixed >> rest_bits, mixed), rests[i] = mixed & ((1u << rest_bits) - 1);
  }
}

GS_CLONES void place(const Stage& s, int r, const u64* keys, int count, u32* places, Limbs rests) {
  if (s.placing == IDENTITY) return void(std::copy_n(keys, count, places));
  if (s.placing == SPECK) {
    if (s.key_bits == 32) return place_short_blocks(s, r, keys, count, places, rests[0]);
    if (s.key_bits == 48) return place_blocks<24>(s, r, keys, count, places, rests[0]);
    return place_blocks<32>(s, r, keys, count, places, rests[0]);
  }
  if (s.key_limbs() == 1) return place_limbs<1>(s, r, keys, count, places, rests);
  if (s.key_limbs() == 2) return place_limbs<2>(s, r, keys, count, places, rests);
  if (s.key_limbs() == 4) return place_limbs<4>(s, r, keys, count, places, rests);
  place_limbs<0>(s, r, keys, count, places, rests);
}

}  // namespace

void encrypt_short(const u64* salts, const u64* keys, int count, u16* xs, u16* ys) {
  encrypt(salts, keys, count, xs, ys);
}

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
