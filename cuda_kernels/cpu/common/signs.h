// The signs of the eight lanes for each pattern.
#pragma once
#include "../../common/common.cuh"

namespace gs::cpu {

template <class T> struct SignTable {
  alignas(64) T signs[256][8] = {};
  constexpr SignTable() {
    for (int pattern = 0; pattern < 256; ++pattern) {
      for (int l = 0; l < 8; ++l) signs[pattern][l] = pattern >> l & 1 ? -1 : 1;
    }
  }
};
template <class T> inline constexpr SignTable<T> SIGNS{};

// For each pattern, its bits as fields of 7 bits, under a count of 1.
struct MinusCounts {
  alignas(64) u64 counts[256] = {};
  constexpr MinusCounts() {
    for (u64 pattern = 0; pattern < 256; ++pattern) {
      for (int l = 0; l <= 8; ++l) counts[pattern] += ((pattern | 256) >> l & 1) << 7 * l;
    }
  }
};
inline constexpr MinusCounts MINUS_COUNTS{};

}  // namespace gs::cpu
