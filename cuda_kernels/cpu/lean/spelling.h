// Byte strings to their fingerprints, and to their chunks with labels.
#pragma once
#include <cstring>
#include <stdexcept>

#include "../../lean/words.cuh"

namespace gs::cpu {

// Key i is data[offsets[i] : offsets[i + 1]], within `size` bytes.
struct Strings {
  // Chunks go this many at a time, so that short keys take the same branches whatever their length.
  static constexpr i64 GROUP = 3;
  const i64* offsets;
  const u8* data;
  size_t count, size;

  Strings part(size_t start, size_t stop) const { return {offsets + start, data, stop - start, size}; }
  GS_INLINE u64 at(size_t i) const { return offsets[i]; }
  GS_INLINE i64 length(size_t i) const { return offsets[i + 1] - offsets[i]; }

  // The bits of all the lengths. Throws if the offsets fall, leap or leave the data.
  u64 checked() const {
    u64 lengths = 0;
    for (size_t i = 0; i < count; ++i) lengths |= length(i);
    if (offsets[0] < 0 || at(count) > size || lengths >> LENGTH_BITS) throw std::invalid_argument("the offsets do not match the data");
    return lengths;
  }

  size_t chunks() const {
    size_t total = 0;
    for (size_t i = 0; i < count; ++i) total += u64(length(i) + 7) / 8;
    return total;
  }

  // 32 bytes, of which the first `count` are set.
  GS_INLINE static const u8* masks_for(i64 count) {
    static constexpr u64 MASKS[8] = {~0ull, ~0ull, ~0ull, ~0ull};
    return reinterpret_cast<const u8*>(MASKS) + greater<i64>(0, 32 - count);
  }

  // Calls task(j, chunk, inside) for the chunks of the key at `start`, and for up to GROUP - 1 more with `inside` zero.
  template <class Task> GS_INLINE void each_chunk(u64 start, i64 bytes, const Task& task) const {
    const u8* key = data + start;
    if (__builtin_expect(start + bytes + 8 * GROUP > size, 0)) {
      for (i64 j = 0; 8 * j < bytes; ++j) {
        u64 chunk = 0;
        std::memcpy(&chunk, key + 8 * j, lesser<i64>(bytes - 8 * j, 8));
        task(j, chunk, ~0ull);
      }
      return;
    }
    for (i64 first = 0; 8 * first < bytes; first += GROUP) {
      const u8* masks = masks_for(bytes - 8 * first);
#pragma GCC unroll 4
      for (i64 j = 0; j < GROUP; ++j) {
        u64 chunk, mask;
        std::memcpy(&chunk, key + 8 * (first + j), 8), std::memcpy(&mask, masks + 8 * j, 8);
        task(first + j, chunk & mask, u64(i64(static_cast<signed char>(masks[8 * j]))));
      }
    }
  }

  GS_INLINE u64 print(const u64* salts, u64 start, i64 bytes) const {
    u64 terms = 0;
    each_chunk(start, bytes, [&](i64 j, u64 chunk, u64 inside) GS_LAMBDA { terms += chunk_term(salts, chunk, j) & inside; });
    return fingerprint(salts, terms, bytes);
  }

  void prints(const u64* given, u64* __restrict out) const {
    const u64 salts[] = {given[0], given[1], given[2]};
    const Strings keys = *this;
    for (size_t i = 0; i < keys.count; ++i) {
      __builtin_prefetch(keys.data + keys.at(i) + 1024), __builtin_prefetch(keys.offsets + i + 64);
      out[i] = keys.print(salts, keys.at(i), keys.length(i));
    }
  }

  GS_INLINE bool equal(u64 one, u64 other, i64 bytes) const {
    if (greater(one, other) + bytes + 32 > size) return !bytes || !std::memcmp(data + one, data + other, bytes);
    typedef u64 Half __attribute__((vector_size(16), aligned(1), may_alias));
    Half differs = {};
    i64 first = 0;
#pragma GCC unroll 1
    do {
      const auto half = [](const u8* from, int h) GS_LAMBDA { return reinterpret_cast<const Half*>(from)[h]; };
      for (int h = 0; h < 2; ++h) differs |= (half(data + one + first, h) ^ half(data + other + first, h)) & half(masks_for(bytes - first), h);
    } while ((first += 32) < bytes);
    return !(differs[0] | differs[1]);
  }
};

}  // namespace gs::cpu
