// The signs of the eight lanes for each pattern.
#pragma once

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

}  // namespace gs::cpu
