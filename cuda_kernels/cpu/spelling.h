// Byte strings to their fingerprints, and to their chunks with labels.
#pragma once
#include <cstring>
#include <stdexcept>

#include "../words.cuh"

namespace gs::cpu {

// Key i is data[offsets[i] : offsets[i + 1]], within `size` bytes.
struct Strings {
  const i64* offsets;
  const u8* data;
  size_t count, size;

  Strings part(size_t start, size_t stop) const { return {offsets + start, data, stop - start, size}; }

  // How many chunks there are. Throws if the offsets fall or leave the data.
  size_t chunks() const {
    i64 signs = offsets[0] | (i64(size) - offsets[count]);
    size_t total = 0;
    for (size_t i = 0; i < count; ++i) {
      signs |= offsets[i + 1] - offsets[i];
      total += u64(offsets[i + 1] - offsets[i] + 7) / 8;
    }
    if (signs < 0) throw std::invalid_argument("the offsets do not match the data");
    return total;
  }
};

// One key's fingerprint, with its labelled chunks at `out`. Chunks go GROUP at a time, so that short
// keys take the same branches whatever their length. That may read and write a group too many.
template <size_t GROUP> GS_INLINE u64 spell_key(const u64* salts, const u8* bytes, i64 length, u64* out) {
  u64 terms = 0;
  for (i64 first = 0; 8 * first < length; first += GROUP) {
#pragma GCC unroll 4
    for (i64 j = first; j < first + i64(GROUP); ++j) {
      const i64 left = length - 8 * j;
      const u64 inside = 0 - u64(left > 0);
      u64 chunk = 0;
      std::memcpy(&chunk, bytes + 8 * j, GROUP > 1 ? 8 : lesser<i64>(left, 8));
      out[2 * j + 1] = chunk &= ~0ull >> ((64 - 8 * lesser<i64>(left, 8)) & 63);
      terms += chunk_term(salts, chunk, j) & inside;
    }
  }
  const u64 print = fingerprint(salts, terms, length);
  for (i64 first = 0; 8 * first < length; first += GROUP) {
#pragma GCC unroll 4
    for (i64 j = first; j < first + i64(GROUP); ++j) out[2 * j] = chunk_label(print, j);
  }
  return print;
}

// Writes nothing from `last` on.
inline void spell_strings(const u64* given, const Strings keys, u64* prints, u64* out, const u64* last) {
  const u64 salts[] = {given[0], given[1], given[2]};
  for (size_t i = 0; i < keys.count; ++i) {
    const i64 start = keys.offsets[i], length = keys.offsets[i + 1] - start;
    const u8* bytes = keys.data + start;
    u64* const next = out + 2 * ((length + 7) / 8);
    const bool room = size_t(start + length + 24) <= keys.size && last - next >= 4;
    prints[i] = room ? spell_key<3>(salts, bytes, length, out) : spell_key<1>(salts, bytes, length, out);
    out = next;
  }
}

}  // namespace gs::cpu
