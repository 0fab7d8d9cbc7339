// What a step of peeling does with one key, on the CPU and on a GPU.
// gpu_sparse/_schemes/lean/reference.py states it in NumPy.
#pragma once
#include "words.cuh"

namespace gs {

// `y` is the residual's head. `evidence` has a cell's bits of it, by the lanes that agree with a key
// and then by those that disagree. A key needs `bits` of it beyond its word's own.
template <class T> struct Peeling {
  Words w;
  const T* y;
  const double* evidence;
  double bits, floor;
  bool whole;

  // A key's value with what the residual holds of it; or zero, if it does not hold up.
  GS_INLINE T revalued(const u64* key, T value) const {
    constexpr double LARGEST = 0x1p63 - 1024;  // as `point_estimates` rounds
    T amount = 0;
    GS_SHORT_LOOP
    for (int pass = 0; pass < 2; ++pass) {  // the second fetches the low bits of a huge integer
      int votes[2 * WORD_TABLES];
      const double estimate = weigh_any(w, y, key, flip(amount, 1), -double(value), votes);
      const int minus = estimate < -double(value);
      double found = 0;
      for (int t = 0; t < WORD_TABLES; ++t) found += evidence[votes[2 * t + minus] * (w.lanes + 1) + votes[2 * t + 1 - minus]];
      if (!pass && found - w.lanes < bits) return 0;
      amount = add(amount, T(whole ? greater(-LARGEST, lesser(LARGEST, nearest_whole(estimate))) : estimate));
      if (!whole || magnitude(estimate) < 0x1p46) break;
    }
    return magnitude(double(add(value, amount))) > floor ? add(value, amount) : 0;
  }
};

}  // namespace gs
