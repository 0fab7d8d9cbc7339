// The per-cell, per-bucket and per-key loops of decoding.
#pragma once
#include "../../two_layer/decoding.cuh"
#include "medians.h"
#include "places.h"

namespace gs::cpu {

// LANES is the cells' width, or 0 for any.
template <int LANES, class T>
GS_CLONES size_t survey_table(const T* cells, u32 count, int lanes, double floor, double& peak) {
  u64 largest = 0;  // sizes are not negative, so their bits are ordered as they are
  size_t empty = 0;
  for (u32 i = 0; i < count; ++i) {
    const double size = cell_size(cells + size_t(i) * (LANES ? LANES : lanes), LANES ? LANES : lanes);
    largest = greater(largest, bits_as<u64>(size));
    empty += size <= floor;
  }
  peak = bits_as<double>(largest);
  return empty;
}

template <class T>
GS_CLONES void decode_range(const Stage s, const T* y, double scale, double floor, const u64* ranks,
                            size_t count, size_t start, size_t stop, u8* messages, bool* decoded) {
  for (size_t i = start; i < stop; ++i) {
    if (i + 1 < stop && ranks[i + 1] >> 33) {
      const u32 next = ~u32(ranks[i + 1] >> 1);
      for (int j = 0; j < std::min(s.d2, 32); ++j) {
        __builtin_prefetch(y + Entry(s, int((i + 1) / count), j, next, 0).row);
      }
    }
    u8* message = messages + i * s.blocks * s.symbols;
    decoded[i] = decode_bucket(s, y, scale, floor, int(i / count), ranks[i], message);
  }
}

// `ranks` has `count` for each repetition; `start` and `stop` count across them all.
template <class T>
void decode_buckets(const Stage& s, const T* y, double scale, double floor, const u64* ranks,
                    size_t count, size_t start, size_t stop, u8* messages, bool* decoded, int threads) {
  constexpr size_t STEP = 256;
  const size_t tasks = (stop - start + STEP - 1) / STEP;
  parallel(threads_for(30.0 * (stop - start) * s.d2, threads), tasks, [&](size_t task) {
    const size_t first = start + task * STEP;
    decode_range(s, y, scale, floor, ranks, count, first, std::min(stop, first + STEP), messages,
                 decoded);
  });
}

constexpr int ESTIMATE_WIDTH = 32;  // keys whose medians are taken together

template <int LANES, class T>
GS_CLONES void estimate_keys(const Stage s, const T* y, const u64* keys, const Value<T>* bias,
                             int count, const MedianNetwork& network, double* lists, double* medians,
                             Votes* votes) {
  std::fill_n(votes, count, Votes());
  for (int r = 0; r < s.d1; ++r) {
    u64 codewords[ESTIMATE_WIDTH][MOST_CODEWORD_LIMBS];
    u32 places[ESTIMATE_WIDTH];
    encode_nodes(s, r, keys, count, places, codewords);
    for (int j = 0; j < s.d2; ++j) {
      const T* cells[ESTIMATE_WIDTH];
      u32 patterns[ESTIMATE_WIDTH];
      for (int i = 0; i < count; ++i) {
        const Entry entry(s, r, j, places[i], byte_of(codewords[i], j));
        __builtin_prefetch(cells[i] = y + entry.row);
        patterns[i] = entry.pattern;
      }
      double* row = lists + (r * s.d2 + j) * ESTIMATE_WIDTH;
      for (int i = 0; i < count; ++i) {
        row[i] = cell_estimate<LANES>(cells[i], patterns[i], bias[i], votes[i]);
      }
    }
  }
  double all[ESTIMATE_WIDTH];
  network.medians<ESTIMATE_WIDTH>(lists, all);
  std::copy_n(all, count, medians);
}

template <class T>
void estimate(const Stage& s, const T* y, const u64* keys, const Value<T>* bias, size_t count,
              double* medians, Votes* votes, int threads) {
  constexpr size_t STEP = 4 * ESTIMATE_WIDTH;
  const MedianNetwork network(s.tables());
  const size_t tasks = (count + STEP - 1) / STEP;
  parallel(threads_for(10.0 * count * s.tables(), threads), tasks, [&](size_t task) {
    Aligned<double> lists(size_t(s.tables()) * ESTIMATE_WIDTH);
    for (size_t i = task * STEP; i < std::min(count, (task + 1) * STEP); i += ESTIMATE_WIDTH) {
      const int keys_now = int(std::min<size_t>(ESTIMATE_WIDTH, count - i));
      with_lanes(s.lanes, [&](auto lanes) {
        estimate_keys<lanes()>(s, y, keys + i * s.key_limbs(), bias + i, keys_now, network,
                               lists.data(), medians + i, votes + i);
      });
    }
  });
}

}  // namespace gs::cpu
