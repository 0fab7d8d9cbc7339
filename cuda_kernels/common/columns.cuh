// Users' columns on the device, read in their own types. A file that includes this is compiled for
// each set of types, which gpu_sparse/_core/backends/device_columns.py defines as these do.
#pragma once
#include "device.cuh"

#ifndef GS_PARTS
#define GS_PARTS(X) X(0, gs::u32, 0)  // each part of a key: its number, its type and its lowest bit
#define GS_KEY_LIMBS 1
#define GS_KEY_BASE 0  // the bits that every key has in its first limb
#define GS_WEIGHT int
#define GS_ONE_WEIGHT 0  // whether all the rows share a weight
#endif

#ifdef __CUDACC__
#define GS_UNROLL _Pragma("unroll")
#define GS_ROLLED _Pragma("unroll 1")
#else
#define GS_UNROLL
#define GS_ROLLED
#endif

#if GS_ONE_WEIGHT
#define GS_WEIGHTS GS_WEIGHT weights
#else
#define GS_WEIGHTS const GS_WEIGHT* __restrict__ weights
#endif

// A kernel's last parameters, and the `Columns` that they make. Strides count items.
#define GS_PART_PARAMETERS(i, T, shift) \
  const T *__restrict__ part##i, int stride##i, gs::u64 most##i,
#define GS_PART_ARGUMENTS(i, T, shift) {part##i, stride##i, most##i},
#define GS_COLUMN_PARAMETERS \
  GS_PARTS(GS_PART_PARAMETERS) GS_WEIGHTS, int weight_stride, gs::u32 count
#define GS_COLUMNS \
  gs::Columns { GS_PARTS(GS_PART_ARGUMENTS) weights, weight_stride }

namespace gs {

using Weight = GS_WEIGHT;

template <class T>
struct KeyPart {
  const T* items;
  int stride;
  u64 most;  // with its sign extended, so that a negative item is beyond it

  // Adds a row's part to a key, and says whether it is out of range.
  template <int SHIFT>
  __device__ __forceinline__ bool read(u32 row, u64* key) const {
    const u64 part = u64(items[i64(int(row)) * stride]);
    key[SHIFT / 64] |= part << SHIFT % 64;
    if constexpr (SHIFT % 64 != 0 && SHIFT / 64 + 1 < GS_KEY_LIMBS) {
      key[SHIFT / 64 + 1] |= part >> (64 - SHIFT % 64);
    }
    return part > most;
  }
};

struct Columns {
#define GS_MEMBER(i, T, shift) KeyPart<T> part##i;
  GS_PARTS(GS_MEMBER)
#if GS_ONE_WEIGHT
  Weight weights;
  __device__ __forceinline__ Weight weight(u32) const { return weights; }
#else
  const Weight* weights;
  __device__ __forceinline__ Weight weight(u32 row) const {
    return weights[i64(int(row)) * weight_stride];
  }
#endif
  int weight_stride;

  // Sets a row's limbs, and says whether any part of it is out of range.
  __device__ __forceinline__ bool read_key(u32 row, u64* key) const {
    GS_UNROLL
    for (int limb = 0; limb < GS_KEY_LIMBS; ++limb) key[limb] = limb ? 0 : u64(GS_KEY_BASE);
    bool bad = false;
#define GS_READ(i, T, shift) bad |= part##i.read<shift>(row, key);
    GS_PARTS(GS_READ)
    return bad;
  }
};

// What a thread has seen of its rows. A weight that is not finite shows in the mass.
struct Review {
  // The places in the totals, which start as zeros. `Review` in device_columns.py reads them.
  enum Total { BAD_KEYS, FRACTIONS, MASS, LARGEST, INVERTED_LEAST };
  static constexpr bool MAY_BE_FRACTION = Weight(0.25) != Weight(0) && Weight(2) != Weight(1);
  static constexpr double NONE = 1.7976931348623157e308;

  bool bad_keys = false, fractions = false;
  double mass = 0, largest = 0, least = NONE;

  __device__ __forceinline__ void take(bool bad_key, Weight weight) {
    const double size = magnitude(double(weight));
    bad_keys |= bad_key;
    if constexpr (MAY_BE_FRACTION) fractions |= size < 0x1p52 && double(i64(size)) != size;
    mass += size;
    largest = greater(largest, size);
    least = size > 0 && size < least ? size : least;
  }

  // Every thread of a warp must call this together.
  __device__ __forceinline__ void report(u64* totals) const {
    raise_total(totals + BAD_KEYS, u64(bad_keys));
    raise_total(totals + FRACTIONS, u64(fractions));
    add_to_total(reinterpret_cast<double*>(totals + MASS), mass);
    raise_total(totals + LARGEST, bits_as<u64>(largest));
    raise_total(totals + INVERTED_LEAST, least < NONE ? ~bits_as<u64>(least) : 0);
  }
};

}  // namespace gs
