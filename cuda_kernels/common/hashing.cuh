// The two hash layers. gpu_sparse/_core/matrix/hashing.py defines them.
#pragma once
#include "stage.cuh"

namespace gs {

[[maybe_unused]] constexpr u64 GOLDEN = 0x9E3779B97F4A7C15ull;

GS_INLINE u64 mix64(u64 x) {
  x = (x ^ (x >> 30)) * 0xBF58476D1CE4E5B9ull;
  x = (x ^ (x >> 27)) * 0x94D049BB133111EBull;
  return x ^ (x >> 31);
}

GS_INLINE u64 unmix64(u64 x) {
  x = (x ^ (x >> 31) ^ (x >> 62)) * 0x319642B2D24D8EC3ull;
  x = (x ^ (x >> 27) ^ (x >> 54)) * 0x96DE1B173F119089ull;
  return x ^ (x >> 30) ^ (x >> 60);
}

GS_INLINE u64 hash_key(const u64* key, int limbs, u64 salt) {
  GS_SHORT_LOOP
  for (int w = 0; w < limbs; ++w) salt = mix64(salt ^ key[w]);
  return salt;
}

GS_INLINE u32 hash_bucket(u32 bucket, u64 salt) {
  u32 x = bucket ^ u32(salt);
  x = (x ^ (x >> 16)) * 0x85EBCA6Bu + u32(salt >> 32);
  x = (x ^ (x >> 13)) * 0xC2B2AE35u;
  return x ^ (x >> 16);
}

GS_INLINE u32 unhash_bucket(u32 x, u64 salt) {
  x = (x ^ (x >> 16)) * 0x7ED1B41Du;
  x = ((x ^ (x >> 13) ^ (x >> 26)) - u32(salt >> 32)) * 0xA5CB9243u;
  return x ^ (x >> 16) ^ u32(salt);
}

// The high half of hash * b2. With NARROW, for b2 up to NARROW_CELLS, it takes 32-bit products
// only, which a CPU's vector units do several times faster.
[[maybe_unused]] constexpr u32 NARROW_CELLS = 1 << 16;
template <bool NARROW = false> GS_INLINE u32 cell_of(u32 hash, u32 b2) {
  if (NARROW) return ((hash >> 16) * b2 + (((hash & 0xFFFF) * b2) >> 16)) >> 16;
  return u32((u64(hash) * b2) >> 32);
}

// A place is a node's bucket, with its first-layer sign in the top bit.
constexpr u32 BUCKET_MASK = 0x7FFFFFFFu;

// Bit l of the pattern says whether lane l takes minus the value.
GS_INLINE u32 pattern_of(u32 place, u32 symbol, u32 hash, u32 sign_mask) {
  return ((symbol << 1) ^ (hash & sign_mask) ^ (0 - (place >> 31))) & 0xFF;
}

GS_INLINE u32 byte_of(const u64* limbs, int i) { return u32(limbs[i >> 3] >> (8 * (i & 7))) & 0xFF; }

// Where a node falls in table j of its repetition, and with which signs.
struct Entry {
  u64 row;
  u32 pattern;
  GS_INLINE Entry(const Stage& s, int repetition, int j, u32 place, u32 symbol) {
    const int table = repetition * s.d2 + j;
    const u32 hash = hash_bucket(place & BUCKET_MASK, s.second_salts[table]);
    row = s.row(table, cell_of(hash, s.b2));
    pattern = pattern_of(place, symbol, hash, s.sign_mask);
  }
};

}  // namespace gs
