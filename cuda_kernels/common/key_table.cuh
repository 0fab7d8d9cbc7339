// A hash table that gives all the positions of one key in an array the same owner.
#pragma once
#include "device.cuh"
#include "hashing.cuh"

namespace gs {

struct Claim {
  u32 owner;  // the position that came first
  u64 slot;
};

// `slots` holds positions plus one. It starts as zeros, and has mask + 1 places: more than the keys.
__device__ __forceinline__ Claim claim(const u64* keys, int limbs, u32 position, u32* slots, u64 mask) {
  const u64* key = keys + u64(position) * limbs;
  for (u64 slot = hash_key(key, limbs, 1) & mask;; slot = (slot + 1) & mask) {
    // A slot is written once, so a hot key's repeats need only read it.
    u32 holder = *static_cast<volatile u32*>(slots + slot);
    if (!holder) holder = atomicCAS(slots + slot, 0u, position + 1);
    const u32 owner = holder ? holder - 1 : position;
    bool same = true;
    GS_SHORT_LOOP
    for (int w = 0; w < limbs; ++w) same &= keys[u64(owner) * limbs + w] == key[w];
    if (same) return {owner, slot};
  }
}

}  // namespace gs
