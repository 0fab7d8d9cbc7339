// The (h + 1)-th largest of many numbers, by loops that have no branch to guess.
#pragma once
#include <algorithm>
#include <cmath>

#include "../../common/hashing.cuh"

namespace gs::ledger {

template <class V>
GS_INLINE size_t count_above(const V* values, size_t count, V bar) {
  size_t found = 0;
  for (size_t i = 0; i < count; ++i) found += values[i] > bar;
  return found;
}

// Copies the values that `wanted` takes to `out`, which may be the same array. Returns how many.
template <class V, class Wanted>
GS_INLINE size_t copy_wanted(const V* values, size_t count, V* out, const Wanted& wanted) {
  size_t kept = 0;
  for (size_t i = 0; i < count; ++i) {
    const V value = values[i];
    out[kept] = value;
    kept += wanted(value);
  }
  return kept;
}

// Quickselect, in place. `seed` chooses the pivots, so that no order of the values is slow.
template <class V>
GS_INLINE V select_in(V* values, size_t count, size_t h, u64 seed) {
  for (;;) {
    seed = mix64(seed + GOLDEN);
    const V pivot = values[seed % count];
    const size_t larger = count_above(values, count, pivot);
    if (h < larger) {
      count = copy_wanted(values, count, values, [&](V value) GS_LAMBDA { return value > pivot; });
      continue;
    }
    const size_t smaller =
        copy_wanted(values, count, values, [&](V value) GS_LAMBDA { return value < pivot; });
    if (h < count - smaller) return pivot;
    h -= count - smaller;
    count = smaller;
  }
}

// The (h + 1)-th largest value, or `floor` if that is larger. `spare` has room for the values.
template <class V>
GS_INLINE V raised(const V* values, size_t count, size_t h, V floor, V* spare, u64 seed) {
  if (count_above(values, count, floor) <= h) return floor;
  // A sample gives two values that the answer very likely lies between.
  constexpr size_t SAMPLE = 512;
  constexpr size_t MARGIN = 32;
  if (count >= 8 * SAMPLE) {
    const size_t middle = std::clamp(SAMPLE * h / count, MARGIN, SAMPLE - 1 - MARGIN);
    V ends[2];
    for (int end = 0; end < 2; ++end) {
      for (size_t i = 0; i < SAMPLE; ++i) spare[i] = values[(mix64(seed + i) >> 32) * count >> 32];
      ends[end] = select_in(spare, SAMPLE, middle - MARGIN + 2 * MARGIN * end, seed);
    }
    const size_t larger = count_above(values, count, ends[0]);
    const auto is_between = [&](V value)
                                GS_LAMBDA { return (value <= ends[0]) & (value >= ends[1]); };
    const size_t between = copy_wanted(values, count, spare, is_between);
    if (larger <= h && h < larger + between) return select_in(spare, between, h - larger, seed);
  }
  std::copy_n(values, count, spare);
  return select_in(spare, count, h, seed);
}

}  // namespace gs::ledger
