// The first layer alone, for a stretch of keys in one repetition, as vector loops.
#pragma once
#include "../../two_layer/encoding.cuh"
#include "../common/parallel.h"

namespace gs::cpu {

constexpr size_t STRETCH = 256;  // keys that go through each pass together, in L1
[[maybe_unused]] constexpr int MOST_KEY_LIMBS = 33;
using Limbs = u64 (*)[STRETCH];  // limb w of key i is at [w][i]

// The places of `count` keys. Where the message is a key's rest, that goes to `rests`.
void find_places(const Stage& s, int r, const u64* keys, int count, u32* places, Limbs rests);

// Speck on a stretch of 32-bit keys, as its high and low halves. Both arrays start on a cache line.
void encrypt_short(const u64* salts, const u64* keys, int count, u16* xs, u16* ys);

// `encode_node` for a few keys. It is long, so it is compiled once, not into each loop that needs it.
void encode_nodes(const Stage& s, int r, const u64* keys, int count, u32* places,
                  u64 (*codewords)[MOST_CODEWORD_LIMBS]);

}  // namespace gs::cpu
