// Speck and SipHash-2-4. gpu_sparse/_core/matrix/ciphers.py is the reference.
#pragma once
#include "common.cuh"

namespace gs {

[[maybe_unused]] constexpr int SPECK_SALTS = 27;

// Speck on blocks of 2 * WIDTH bits, with a round key in the low bits of each salt.
template <int WIDTH> struct Speck {
  static constexpr int ROUNDS = WIDTH == 16 ? 22 : WIDTH == 24 ? 23 : 27;
  static constexpr int ALPHA = WIDTH == 16 ? 7 : 8, BETA = WIDTH == 16 ? 2 : 3;
  static constexpr u32 MASK = u32((1ull << WIDTH) - 1);

  GS_INLINE static u32 rotate(u32 x, int left) { return (x << left | x >> (WIDTH - left)) & MASK; }

  GS_INLINE static u64 encrypt(u64 block, const u64* salts) {
    u32 x = u32(block >> WIDTH) & MASK, y = u32(block) & MASK;
    GS_ROUNDS
    for (int i = 0; i < ROUNDS; ++i) {
      x = ((rotate(x, WIDTH - ALPHA) + y) ^ u32(salts[i])) & MASK;
      y = rotate(y, BETA) ^ x;
    }
    return u64(x) << WIDTH | y;
  }

  GS_INLINE static u64 decrypt(u64 block, const u64* salts) {
    u32 x = u32(block >> WIDTH) & MASK, y = u32(block) & MASK;
    GS_ROUNDS
    for (int i = ROUNDS - 1; i >= 0; --i) {
      y = rotate(y ^ x, WIDTH - BETA);
      x = rotate(((x ^ u32(salts[i])) - y) & MASK, ALPHA);
    }
    return u64(x) << WIDTH | y;
  }
};

class SipHash {
 public:
  GS_INLINE explicit SipHash(const u64* salts)
      : a_(salts[0] ^ 0x736F6D6570736575ull), b_(salts[1] ^ 0x646F72616E646F6Dull),
        c_(salts[0] ^ 0x6C7967656E657261ull), d_(salts[1] ^ 0x7465646279746573ull) {}

  GS_INLINE u64 of(const u64* key, int limbs) {
    GS_SHORT_LOOP
    for (int w = 0; w < limbs; ++w) absorb(key[w]);
    absorb(u64(8 * limbs) << 56);
    c_ ^= 0xFF;
    round(), round(), round(), round();
    return a_ ^ b_ ^ c_ ^ d_;
  }

 private:
  GS_INLINE static u64 rotate(u64 x, int left) { return x << left | x >> (64 - left); }

  GS_INLINE void round() {
    a_ += b_, c_ += d_;
    b_ = rotate(b_, 13) ^ a_, d_ = rotate(d_, 16) ^ c_, a_ = rotate(a_, 32);
    c_ += b_, a_ += d_;
    b_ = rotate(b_, 17) ^ c_, d_ = rotate(d_, 21) ^ a_, c_ = rotate(c_, 32);
  }

  GS_INLINE void absorb(u64 limb) {
    d_ ^= limb;
    round(), round();
    a_ ^= limb;
  }

  u64 a_, b_, c_, d_;
};

}  // namespace gs
