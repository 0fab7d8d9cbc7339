// What `deal.cu` writes for each key and table: enough to make its word, and a digit of its weight.
#pragma once
#include "../common/columns.cuh"
#include "words.cuh"

#ifndef GS_TABLE_TYPE
#define GS_TABLE_TYPE HeadTable<u32>
#define GS_RECORD_FIELDS 2  // of 32 bits. A wide key of over 112 bits needs 6, and others 4.
#define GS_SHARED_CELLS 1   // whether a table's cells are few enough to rank in shared memory
#endif

namespace gs {

using DealtTable = GS_TABLE_TYPE;

// Digit number `place` of a whole weight, from -2^15 to below 2^15, in the low 16 bits.
__device__ __forceinline__ u32 digit_of(Weight weight, int place) {
  constexpr u64 CARRIES = 0x8000800080008000ull;
  return u32((u64(i64(weight)) + CARRIES) >> 16 * place) ^ 0x8000;
}

template <class Table>
struct alignas(GS_RECORD_FIELDS == 4 ? 16 : 8) RecordOf {
  static constexpr bool WIDE = Table::LANES == 128;
  static constexpr bool PACKED = WIDE && GS_RECORD_FIELDS == 4;  // the digit is beside the key
  static constexpr int QUARTERS = Table::LANES / 32;             // threads that sum one record
  using Part = typename Table::Part;

  u32 fields[GS_RECORD_FIELDS];

  // A key's cell, and its word. For a wide key it is the number that its word is made from.
  __device__ __forceinline__ static u32 locate(const Table& table, const u64* key, Part& word) {
    if constexpr (WIDE) {
      const u64 mixed = mix64(key[0] ^ mix64(key[1] + table.salt));
      word = mixed * GOLDEN;
      return cell_of(u32(mixed >> 32), table.b2);
    } else {
      return table.locate(key, &word);
    }
  }

  __device__ __forceinline__ static RecordOf of(const u64* key, Part word, u32 digit) {
    RecordOf record = {};
    record.fields[0] = u32(word);
    if constexpr (QUARTERS > 1) record.fields[1] = u32(word >> 32);
    if constexpr (WIDE) {
      record.fields[2] = u32(key[1]);
      record.fields[3] = u32(key[1] >> 32) | (PACKED ? digit << 16 : 0);
    }
    if constexpr (!PACKED) record.fields[QUARTERS] = digit;
    return record;
  }

  __device__ __forceinline__ u32 digit() const {
    if constexpr (PACKED) {
      return fields[3] >> 16;
    } else {
      return fields[QUARTERS];
    }
  }

  // 32 bits of the word.
  __device__ __forceinline__ u32 signs(const Table& table, u32 quarter) const {
    if constexpr (WIDE) {
      // The first half is encode(number & mask), and the second encode(high limb) ^ cover.
      const bool first = quarter < 2, upper = quarter & 1;
      const u32 low = first ? fields[0] : fields[2];
      const u32 high =
          first ? fields[1] & u32(table.mask >> 32) : fields[3] & (PACKED ? 0xFFFF : ~0u);
      const u32 below = upper ? low : 0, own = upper ? high : low;
      u32 checks = 0;
      GS_UNROLL
      for (int i = 0; i < TAPS - 1; ++i) checks ^= __funnelshift_l(below, own, table.taps[i]);
      const u32 cover = first ? 0 : upper ? fields[0] : fields[1];
      return own ^ cover ^ (PACKED || first || table.coded ? checks : 0);
    } else {
      return quarter ? fields[1] : fields[0];
    }
  }
};

using Record = RecordOf<DealtTable>;

}  // namespace gs
