// A dense vector into tables of single sums, where a key is its own bucket. No key is stored.
#pragma once
#include "../../common/hashing.cuh"
#include "../common/parallel.h"

namespace gs::cpu {

template <bool NARROW, class T, class V>
GS_CLONES void add_consecutive(const Stage& s, int table, u32 first, const V* values, size_t count, T* sums) {
  constexpr size_t STEP = 256;
  const u64 salt = s.second_salts[table];
  const u32 b2 = s.b2, sign_mask = s.sign_mask;
  for (size_t start = 0; start < count; start += STEP) {
    const u32 part = u32(std::min(STEP, count - start)), key = first + u32(start);
    const V* __restrict at = values + start;
    alignas(64) u32 cells[STEP];
    alignas(64) T terms[STEP];
    for (size_t i = 0; i < part; ++i) {
      const u32 hash = hash_bucket(key + u32(i), salt);
      cells[i] = cell_of<NARROW>(hash, b2);
      terms[i] = flip(T(at[i]), hash & sign_mask);
    }
    in_groups(cells, part, [&](size_t i, size_t cell) { sums[cell] = add(sums[cell], terms[i]); });
  }
}

// A few tables share badly among threads, so a long vector is cut into segments, each with sums of
// its own. The cuts do not depend on the threads, so neither does y.
template <class T, class V>
void add_dense(const Stage& s, T* y, u32 first, const V* values, size_t count, int most_threads) {
  const size_t rows = size_t(s.d2) * s.b2, segments = count >= 16 * size_t(s.b2) ? 2 : 1;
  std::vector<T> later((segments - 1) * rows);
  const auto add_to = s.b2 <= NARROW_CELLS ? add_consecutive<true, T, V> : add_consecutive<false, T, V>;
  parallel(threads_for(2.0 * count * s.d2, most_threads), segments * s.d2, [&](size_t task) {
    const size_t segment = task / s.d2, table = task % s.d2;
    const size_t start = count * segment / segments, stop = count * (segment + 1) / segments;
    T* sums = (segment ? later.data() : y) + table * s.b2;
    add_to(s, int(table), first + u32(start), values + start, stop - start, sums);
  });
  for (size_t i = 0; i < later.size(); ++i) y[i] = add(y[i], later[i]);
}

}  // namespace gs::cpu
