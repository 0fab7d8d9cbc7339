// The medians of all first-layer buckets, and the heaviest of them.
#pragma once
#include <functional>
#include <numeric>

#include "../../two_layer/decoding.cuh"
#include "medians.h"

namespace gs::cpu {

constexpr int SCAN_WIDTH = 128;  // buckets whose medians are taken together

// Moves the `keep` largest of `count` distinct ranks to the front, and returns the least of them.
// Quickselect partitions without branches here: on random data, std::nth_element mispredicts half.
inline u64 keep_largest(u64* ranks, size_t count, size_t keep) {
  u64 *first = ranks, *last = ranks + count, *const target = ranks + keep - 1;
  for (int depth = 0; last - first > 32 && depth < 64; ++depth) {
    const u64 pivot = first[mix64(depth + 1) % (last - first)];
    u64* split = first;
    for (u64* at = first; at < last; ++at) {
      const u64 rank = *at;
      *at = *split;
      *split = rank;
      split += rank > pivot;
    }
    (target < split ? last : first) = split;
  }
  std::nth_element(first, target, last, std::greater<>());
  return *target;
}

// Keeps the `count` largest ranks that it is offered.
class Heaviest {
 public:
  Heaviest(size_t count, u64 bar) : count_(count), bar_(bar), ranks_(2 * count + SCAN_WIDTH) {}

  // At most SCAN_WIDTH offers may come between calls of make_room().
  GS_INLINE void offer(u64 rank) {
    ranks_[used_] = rank;
    used_ += rank > bar_;
  }
  GS_INLINE void make_room() {
    if (used_ >= 2 * count_) trim();
  }
  GS_INLINE u64 bar() const { return bar_; }

  std::vector<u64> take() {
    trim();
    ranks_.resize(used_);
    return std::move(ranks_);
  }

 private:
  void trim() {
    if (used_ <= count_) return;
    bar_ = keep_largest(ranks_.data(), used_, count_);
    used_ = count_;
  }

  size_t count_, used_ = 0;
  u64 bar_;
  std::vector<u64> ranks_;
};

// Offers the buckets from `first` to before `stop` whose sums are in `lists`.
GS_INLINE void offer_medians(const MedianNetwork& network, float* lists, u32 first, u32 stop,
                             Heaviest& heaviest) {
  float medians[SCAN_WIDTH];
  network.medians<SCAN_WIDTH>(lists, medians);
  // Few buckets come near the bar, so mark those in a vector loop and visit only them.
  const float bar = bits_as<float>(u32(heaviest.bar() >> 33));
  for (u32 group = 0; group < SCAN_WIDTH; group += 32) {
    u32 near = 0;
#pragma GCC unroll 1
    for (u32 i = 0; i < 32; ++i) near |= u32(magnitude(medians[group + i]) >= bar) << i;
    for (; near; near &= near - 1) {
      const u32 i = group + __builtin_ctz(near);
      if (first + i < stop) heaviest.offer(rank_of(medians[i], first + i));
    }
  }
  heaviest.make_room();
}

// The signed sums of SCAN_WIDTH buckets from `first` on. The hashes are vector work, but the loads
// are not: on many processors a gather instruction is slower than loading its elements one by one.
template <bool NARROW>
GS_INLINE void read_sums(const float* table, u32 first, u64 salt, u32 b2, u32 sign_mask, float* __restrict row) {
  typedef float Four __attribute__((vector_size(16), may_alias));
  alignas(64) u32 cells[SCAN_WIDTH], signs[SCAN_WIDTH];
  for (u32 i = 0; i < SCAN_WIDTH; ++i) {
    const u32 hash = hash_bucket(first + i, salt);
    cells[i] = cell_of<NARROW>(hash, b2), signs[i] = hash & sign_mask;
  }
  for (u32 i = 0; i < SCAN_WIDTH; i += 8) {
    u64 pairs[4];
    load_pairs(cells + i, pairs);
#pragma GCC unroll 2
    for (int j = 0; j < 2; ++j) {
      const u64 low = pairs[2 * j], high = pairs[2 * j + 1];
      reinterpret_cast<Four*>(row + i)[j] = Four{table[u32(low)], table[low >> 32], table[u32(high)], table[high >> 32]};
    }
  }
  for (u32 i = 0; i < SCAN_WIDTH; ++i) row[i] = flip_bit(row[i], signs[i]);
}

// Reads each table for `span` buckets before going on to the next table.
template <bool NARROW>
GS_CLONES void scan_range(const Stage& s, int r, const float* sums, u32 start, u32 stop, u32 span,
                          const MedianNetwork& network, float* lists, Heaviest& heaviest) {
  const u32 b2 = s.b2, sign_mask = s.sign_mask;
  for (u32 first = start; first < stop; first += span) {
    const u32 count = std::min(span, stop - first);
    for (int j = 0; j < s.scan_tables; ++j) {
      const u64 salt = s.second_salts[r * s.d2 + j];
      const float* __restrict table = sums + size_t(j) * b2;
      for (u32 at = 0; at < count; at += SCAN_WIDTH) {
        float* row = lists + size_t(at) * s.scan_tables + j * SCAN_WIDTH;
        read_sums<NARROW>(table, first + at, salt, b2, sign_mask, row);
      }
    }
    for (u32 at = 0; at < count; at += SCAN_WIDTH) {
      offer_medians(network, lists + size_t(at) * s.scan_tables, first + at, stop, heaviest);
    }
  }
}

// The sum lanes that the scan reads, scaled to float32, as (d1, scan tables, b2).
template <class T> void gather_sums(const Stage& s, const T* y, double scale, float* sums, int threads) {
  const size_t tables = size_t(s.d1) * s.scan_tables;
  parallel(threads_for(2.0 * tables * s.b2, threads), tables, [&](size_t t) {
    const T* cells = y + s.row(int(t / s.scan_tables * s.d2 + t % s.scan_tables), 0);
    for (size_t i = 0; i < s.b2; ++i) sums[t * s.b2 + i] = scaled(cells[i * s.lanes], scale);
  });
}

// Merges the buckets from `start` to `stop` into `ranks`, which has `count` for each repetition.
inline void heavy_buckets(const Stage& s, const float* sums, u32 start, u32 stop, u64* ranks,
                          size_t count, int most_threads) {
  const int threads = threads_for(double(stop - start) * s.d1 * s.scan_tables, most_threads);
  const int parts = s.d1 >= 8 * threads ? 1 : threads / std::gcd(threads, s.d1);
  // Tables too large for L2 together are taken one at a time, for as many buckets as they have cells.
  const size_t each = size_t(s.scan_tables) * s.b2, affordable = (1 << 24) / threads / s.scan_tables;
  const size_t wanted = each > (1 << 19) ? std::min<size_t>(s.b2, affordable) : 0;
  const u32 span = u32(std::max<size_t>(wanted, (1 << 15) / s.scan_tables) / SCAN_WIDTH + 1) * SCAN_WIDTH;
  const MedianNetwork network(s.scan_tables);
  std::vector<std::vector<u64>> found(size_t(s.d1) * parts);
  parallel(threads, found.size(), [&](size_t task) {
    const int r = int(task) / parts, part = int(task) % parts;
    Aligned<float> lists(size_t(s.scan_tables) * span);
    Heaviest heaviest(count, *std::min_element(ranks + r * count, ranks + (r + 1) * count));
    const auto edge = [&](int i) { return u32(start + u64(stop - start) * i / parts); };
    const auto scan = s.b2 <= NARROW_CELLS ? scan_range<true> : scan_range<false>;
    scan(s, r, sums + r * each, edge(part), edge(part + 1), span, network, lists.data(), heaviest);
    found[task] = heaviest.take();
  });
  for (int r = 0; r < s.d1; ++r) {
    std::vector<u64> all;
    for (int part = 0; part < parts; ++part) {
      all.insert(all.end(), found[r * parts + part].begin(), found[r * parts + part].end());
    }
    if (start) all.insert(all.end(), ranks + r * count, ranks + (r + 1) * count);
    if (all.size() > count) keep_largest(all.data(), all.size(), count);
    std::copy_n(all.begin(), std::min(count, all.size()), ranks + r * count);
  }
}

}  // namespace gs::cpu
