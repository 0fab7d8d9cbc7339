// A view of one block of Phi, read from the array that gpu_sparse/_schemes/two_layer/block.py builds.
#pragma once
#include "common.cuh"

namespace gs {

// How a key gets its first-layer bucket, and what it leaves there.
enum Placing { MIXED, FEISTEL, IDENTITY, SPECK, SIPHASH };
enum Message { NO_MESSAGE, REST, LINKED, KEY };

[[maybe_unused]] constexpr int SYMBOL_BITS = 7;
[[maybe_unused]] constexpr int SHORT_BITS = 12;  // cells for each symbol where a cell holds one bit
[[maybe_unused]] constexpr int MAX_LENGTH = 64;  // of a Reed-Solomon codeword
[[maybe_unused]] constexpr int MOST_CODEWORD_LIMBS = 128;

struct Stage {
  int placing, message, key_bits, bucket_bits;
  u32 b1;
  int d1;
  u32 b2;
  int d2, lanes;
  u32 sign_mask;
  int scan_tables, blocks, symbols, length, coefficients, outer_symbols, degree, link_bits;
  const u64 *first_salts, *second_salts, *neighbours, *outer_table, *inner_table;
  const u8 *exp, *log, *nearest;

  GS_INLINE explicit Stage(const u64* d)
      : placing(int(d[0] & 0xFF)), message(int(d[0] >> 8)),
        key_bits(int(d[1])), bucket_bits(int(d[2])), b1(u32(d[3])), d1(int(d[4])),
        b2(u32(d[5])), d2(int(d[6])), lanes(int(d[7])), sign_mask(u32(d[8])),
        scan_tables(int(d[9])), blocks(int(d[10])), symbols(int(d[11])), length(int(d[12])),
        coefficients(int(d[13])), outer_symbols(int(d[14])), degree(int(d[15])),
        link_bits(int(d[16])), first_salts(d + d[17]), second_salts(d + d[18]),
        neighbours(d + d[19]), outer_table(d + d[20]), inner_table(d + d[21]),
        exp(reinterpret_cast<const u8*>(d + d[22])), log(reinterpret_cast<const u8*>(d + d[23])),
        nearest(reinterpret_cast<const u8*>(d + d[24])) {}

  GS_INLINE int key_limbs() const { return (key_bits + 63) / 64; }
  // A codeword is packed a byte for each table.
  GS_INLINE int codeword_limbs() const { return (d2 + 7) / 8; }
  GS_INLINE int tables() const { return d1 * d2; }
  // The first row of a cell; `table` counts across the repetitions.
  GS_INLINE u64 row(int table, u32 cell) const { return (u64(table) * b2 + cell) * lanes; }
};

}  // namespace gs
