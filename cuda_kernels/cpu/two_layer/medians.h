// Medians of many short lists at once, by a sorting network that runs across vector lanes.
#pragma once
#include <utility>

#include "../common/parallel.h"

namespace gs::cpu {

class MedianNetwork {
 public:
  // Batcher's merge exchange, less the comparators that cannot affect the middle two places.
  explicit MedianNetwork(int size) : low_((size - 1) / 2), high_(size / 2) {
    std::vector<std::pair<int, int>> all;
    for (int p = 1; p < size; p *= 2) {
      for (int k = p; k; k /= 2) {
        for (int i = k % p; i + k < size; ++i) {
          if ((i - k % p) / k % 2 == 0 && i / (2 * p) == (i + k) / (2 * p)) all.push_back({i, i + k});
        }
      }
    }
    std::vector<bool> needed(size);
    needed[low_] = needed[high_] = true;
    for (auto pair = all.rbegin(); pair != all.rend(); ++pair) {
      if (!needed[pair->first] && !needed[pair->second]) continue;
      needed[pair->first] = needed[pair->second] = true;
      pairs_.push_back(*pair);
    }
    std::reverse(pairs_.begin(), pairs_.end());
  }

  // `lists` holds `size` rows of WIDTH, a list in each column. It is overwritten.
  template <int WIDTH, class T> GS_INLINE void medians(T* lists, T* __restrict out) const {
    for (const auto& [first, second] : pairs_) {
      T* __restrict a = lists + first * WIDTH;
      T* __restrict b = lists + second * WIDTH;
#ifndef __clang__
#pragma GCC ivdep
#endif
      for (int i = 0; i < WIDTH; ++i) {
        const T u = a[i], v = b[i];
        a[i] = lesser(u, v);
        b[i] = greater(u, v);
      }
    }
    for (int i = 0; i < WIDTH; ++i) out[i] = (lists[low_ * WIDTH + i] + lists[high_ * WIDTH + i]) / 2;
  }

 private:
  int low_, high_;
  std::vector<std::pair<int, int>> pairs_;
};

}  // namespace gs::cpu
