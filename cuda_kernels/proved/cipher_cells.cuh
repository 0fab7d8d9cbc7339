// Tables that each have a cipher of their own. gpu_sparse/_schemes/proved/block.py defines them.
#pragma once
#include "../common/ciphers.cuh"
#include "../common/hashing.cuh"

namespace gs {

// A view of the array that CipherWords.descriptor builds.
struct CipherCells {
  int lanes;
  u32 b2;
  int tables, bits;
  const u64* all_salts;

  GS_INLINE explicit CipherCells(const u64* d) : lanes(int(d[0])), b2(u32(d[1])), tables(int(d[2])), bits(int(d[3])), all_salts(d + 4) {}

  GS_INLINE const u64* salts(int table) const { return all_salts + SPECK_SALTS * table; }
  GS_INLINE u64 row(int table, u32 cell) const { return (u64(table) * b2 + cell) * lanes; }

  GS_INLINE u64 encrypt(int table, u64 key) const {
    return bits == 32 ? Speck<16>::encrypt(key, salts(table)) : bits == 48 ? Speck<24>::encrypt(key, salts(table)) : Speck<32>::encrypt(key, salts(table));
  }
  GS_INLINE u64 decrypt(int table, u64 mixed) const {
    return bits == 32 ? Speck<16>::decrypt(mixed, salts(table)) : bits == 48 ? Speck<24>::decrypt(mixed, salts(table)) : Speck<32>::decrypt(mixed, salts(table));
  }

  // An encrypted key's cell, and the word whose bit l says that lane l takes minus its value.
  GS_INLINE u32 cell(u64 mixed) const { return cell_of(u32(mixed >> (bits - 32)), b2); }
  GS_INLINE static u64 word(u64 mixed) { return mixed << 1 ^ (0 - (mixed * GOLDEN >> 63)); }

  // The encrypted key that a cell spells, if it spells one.
  template <class T> GS_INLINE bool read(const T* cell_lanes, u32 number, double floor, u64& mixed) const {
    u64 signs = 0;
    GS_SHORT_LOOP
    for (u64 l = 0; l < u64(lanes); ++l) signs |= u64(cell_lanes[l] < 0) << l;
    const u64 rest = (signs ^ (0 - (signs & 1))) >> 1, lowest = ((u64(number) << 32) + b2 - 1) / b2 << (bits - 32);
    mixed = lowest + ((rest - lowest) & ((u64(1) << (lanes - 1)) - 1));
    return magnitude(double(cell_lanes[0])) > floor && (mixed >> (bits - 32)) * b2 >> 32 == number;
  }

  // A cell's estimate of an encrypted key: the mean of its sign-corrected lanes, each plus `bias`.
  template <class T> GS_INLINE double estimate(const T* y, int table, u64 mixed, Value<T> bias, int& above, int& below) const {
    const T* cell_lanes = y + row(table, cell(mixed));
    const u64 signs = word(mixed);
    double sum = 0;
    GS_SHORT_LOOP
    for (int l = 0; l < lanes; ++l) {
      const double lane = double(add(flip(Value<T>(cell_lanes[l]), i64(signs >> l & 1)), bias));
      sum += lane, above += lane > 0, below += lane < 0;
    }
    return lanes > 1 ? sum / lanes : sum;
  }
};

}  // namespace gs
