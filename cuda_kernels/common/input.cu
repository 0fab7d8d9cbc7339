// Users' arrays on the device: one check of everything, and strings into limbs.
#include "device.cuh"
#include "../lean/words.cuh"

using namespace gs;

// An array of any of NumPy's real types. `type` is its kind's letter, and above that its item size.
struct Column {
  const u8* bytes;
  int type;

  __device__ __forceinline__ char kind() const { return char(type); }
  template <class T> __device__ __forceinline__ T at(u64 i) const { return reinterpret_cast<const T*>(bytes)[i]; }

  __device__ __forceinline__ u64 bits(u64 i) const {
    const int size = type >> 8;
    return size == 8 ? at<u64>(i) : size == 4 ? at<u32>(i) : size == 2 ? at<unsigned short>(i) : at<u8>(i);
  }

  // An integer, with its sign extended if it has one.
  __device__ __forceinline__ u64 integer(u64 i) const {
    const int spare = 64 - 8 * (type >> 8);
    return kind() == 'i' ? u64(i64(bits(i) << spare) >> spare) : bits(i);
  }

  __device__ __forceinline__ double size(u64 i) const {
    if (kind() != 'f') return kind() == 'i' ? magnitude(double(i64(integer(i)))) : double(bits(i));
    if (type >> 8 != 2) return magnitude(type >> 8 == 8 ? at<double>(i) : double(at<float>(i)));
    const u64 exponent = bits(i) >> 10 & 31, fraction = bits(i) & 1023;  // float16
    if (!exponent) return double(fraction) * 0x1p-24;
    return bits_as<double>((exponent == 31 ? 2047 : exponent + 1008) << 52 | fraction << 42);
  }
};

// The places in `totals`, which `inspect` in gpu_sparse/_core/backends/cuda.py reads.
enum Total { BAD, FRACTIONS, MASS, INVERTED_LEAST, LONGEST, BYTES };

// Keys must lie from `lowest` to `highest`. With `strings` they are offsets, and their differences
// must. A column of type 0 is absent. `totals` starts as zeros.
GS_KERNEL check_batch(const u8* __restrict__ key_bytes, int key_type, bool strings, i64 lowest, u64 highest,
                      const u8* __restrict__ value_bytes, int value_type, bool integral, u64 count, u64* totals) {
  const Column keys{key_bytes, key_type}, values{value_bytes, value_type};
  u64 bad = 0, fractions = 0, inverted_least = 0, longest = 0, bytes = 0;
  double mass = 0;
  GS_FOR_THREADS(i, count) {
    if (key_type) {
      u64 key = keys.integer(i);
      if (strings) {
        bad |= i64(key) < 0;
        key = keys.integer(i + 1) - key, longest = greater(longest, key), bytes += key;
      }
      bad |= keys.kind() == 'i' && i64(key) < 0 ? i64(key) < lowest : key > highest;
    }
    if (!value_type) continue;
    const double size = values.size(i);
    const bool fraction = size < 0x1p52 && double(i64(size)) != size;
    const bool beyond = values.kind() == 'f'   ? size >= 0x1p63
                        : values.kind() == 'i' ? values.integer(i) == 1ull << 63
                                               : values.bits(i) >> 63;
    bad |= bits_as<u64>(size) >> 52 == 2047 || (integral && (fraction || beyond));
    fractions |= fraction, mass += size;
    if (size > 0) inverted_least = greater(inverted_least, ~bits_as<u64>(size));
  }
  raise_total(totals + BAD, bad);
  if (strings) raise_total(totals + LONGEST, longest), add_to_total(totals + BYTES, bytes);
  if (!value_type) return;
  raise_total(totals + FRACTIONS, fractions), raise_total(totals + INVERTED_LEAST, inverted_least);
  add_to_total(reinterpret_cast<double*>(totals + MASS), mass);
}

// Puts an unsigned part of `bits` bits into each key, whose limbs start as zeros. `bad` is raised if
// one is out of range.
GS_KERNEL pack_part(const u8* __restrict__ bytes, int type, int shift, int bits, u64 width, u64 count,
                    u64* __restrict__ limbs, u64* bad) {
  const Column column{bytes, type};
  u64 beyond = 0;
  GS_FOR_THREADS(i, count) {
    const u64 part = column.integer(i);
    u64* const limb = limbs + i * width + shift / 64;
    beyond |= part >> bits, limb[0] |= part << shift % 64;
    if (shift % 64 + bits > 64) limb[1] |= part >> (64 - shift % 64);
  }
  raise_total(bad, beyond);
}

// Chunk j of a string, with `fill` in the bytes beyond its end.
__device__ __forceinline__ u64 chunk_of(const u8* string, u64 length, u64 j, u8 fill) {
  u64 chunk = 0;
  for (u64 b = 0; b < 8; ++b) chunk |= u64(8 * j + b < length ? string[8 * j + b] : fill) << 8 * b;
  return chunk;
}

// Fingerprints and labelled chunks, as `spell` gives them. A key's chunks start at a place that its
// offset alone decides, which leaves gaps. `owners` starts as zeros, and gets each chunk's key plus one.
GS_KERNEL spell_strings(const u64* __restrict__ salts, const u8* __restrict__ offset_bytes, int offset_type,
                        const u8* __restrict__ data, u64 count, u64* __restrict__ prints,
                        u64* __restrict__ chunks, u32* __restrict__ owners) {
  const Column offsets{offset_bytes, offset_type};
  GS_FOR_THREADS(i, count) {
    const u64 start = offsets.bits(i), length = offsets.bits(i + 1) - start;
    const u64 first = (start - offsets.bits(0)) / 8 + i;
    u64 terms = 0;
    for (u64 j = 0; 8 * j < length; ++j) {
      terms += chunk_term(salts, chunks[2 * (first + j) + 1] = chunk_of(data + start, length, j, 0), j);
    }
    const u64 print = prints[i] = fingerprint(salts, terms, length);
    for (u64 j = 0; 8 * j < length; ++j) chunks[2 * (first + j)] = chunk_label(print, j), owners[first + j] = u32(i + 1);
  }
}

// The limbs of `TextCodec` or `BytesCodec`, a thread for each.
GS_KERNEL pad_strings(const u8* __restrict__ offset_bytes, int offset_type, const u8* __restrict__ data,
                      bool text, u64 width, u64 count, u64* __restrict__ limbs) {
  const Column offsets{offset_bytes, offset_type};
  GS_FOR_THREADS(item, count * width) {
    const u64 i = item / width, j = item % width, start = offsets.bits(i), length = offsets.bits(i + 1) - start;
    const u64 chunk = chunk_of(data + start, length, j, text ? 0xFF : 0);
    limbs[item] = text ? ~chunk : chunk | u64(j == length / 8) << 8 * (length % 8);
  }
}
