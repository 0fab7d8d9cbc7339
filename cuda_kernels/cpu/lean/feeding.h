// A batch with whole weights, or with one value for all its keys, through the staging tables into y.
//
// Each thread takes tiles of the batch, sums the repeats of keys while that pays, and has tables of its own.
// The integer totals reach y in one add, so y does not depend on the threads, and rounds at most once.
#pragma once
#include <optional>

#include "../common/combine.h"
#include "spelling.h"
#include "staging.h"

namespace gs::cpu {

// Whether to combine a tile: yes while a share `needed` of the rows are repeats, and now and then to find out.
class Repeats {
 public:
  explicit Repeats(double needed) : needed_(needed) {}
  bool worth_trying() { return needed_ < 1 && --resting_ < 0; }
  void found(size_t repeats, size_t rows) { resting_ = repeats >= needed_ * rows ? 0 : 31; }

 private:
  double needed_;
  int resting_ = 0;
};

// Slots in a cache of totals, as a power of two: an eighth of the rows, within what the processor's caches hold.
inline int cache_bits(size_t rows) { return std::clamp(61 - __builtin_clzll(rows), 8, 16); }

// Sums the repeats among keys of LIMBS limbs, and gives what is left to sink(keys, weights, count).
template <int LIMBS> class Sieve {
 public:
  Sieve(size_t rows, double needed) : bits_(cache_bits(rows)), repeats_(needed) {}

  template <class Sink> void add(const u64* keys, const i64* weights, size_t count, const Sink& sink) {
    if (!repeats_.worth_trying()) return sink(keys, weights, count);
    if (!combiner_) combiner_.emplace(LIMBS, bits_, 0.0);
    const i64 one = 1;
    const size_t before = combiner_->hits, used = combiner_->take({keys, weights ? weights : &one, count, weights != nullptr}, keys_.get(), totals_.get());
    repeats_.found(combiner_->hits - before, count), sink(keys_.get(), totals_.get(), used);
  }

  template <class Sink> void finish(const Sink& sink) {
    if (combiner_) sink(keys_.get(), totals_.get(), combiner_->drain(keys_.get(), totals_.get()));
  }

 private:
  static constexpr size_t ROOM = 2 * Staging::TILE + 1;
  int bits_;
  Repeats repeats_;
  std::optional<Combiner<LIMBS, false, i64>> combiner_;
  std::unique_ptr<u64[]> keys_{new u64[ROOM * LIMBS]};
  std::unique_ptr<i64[]> totals_{new i64[ROOM]};
};

// One thread's work on keys of LIMBS limbs.
template <int LIMBS> struct LimbFeed {
  // Combining a row costs about as much as staging 32 bytes of lanes.
  LimbFeed(const Words& w, const u64* keys, size_t rows, bool weighted, const std::string& simd)
      : all(keys), sieve(rows, 32.0 / (w.lanes << weighted)) {
    stagings.emplace_back(w, simd);
  }

  auto sink() {
    return [this](const u64* keys, const i64* weights, size_t count) { stagings[0].add(keys, weights, count); };
  }
  void add(size_t start, size_t count, const i64* weights) { sieve.add(all + start * LIMBS, weights, count, sink()); }
  void finish() { sieve.finish(sink()); }

  const u64* all;
  Sieve<LIMBS> sieve;
  std::vector<Staging> stagings;
};

// One thread's work on long keys. Equal ones are found by fingerprint and then by bytes, and only then spelled.
class StringFeed {
 public:
  StringFeed(const Words& head, const Words& body, const u64* salts, const Strings& keys, const std::string& simd)
      : salts_(salts), all_(keys), shift_(64 - cache_bits(keys.count)), short_(keys.count, 0.15) {
    stagings.emplace_back(head, simd), stagings.emplace_back(body, simd);
  }

  void add(size_t start, size_t count, const i64* weights) {
    const Strings tile = all_.part(start, start + count);
    if (tile.checked() < 8) return add_short(tile, weights);
    tile.prints(salts_, prints_.get());
    if (!repeats_.worth_trying()) return stage(count, weights, [&](size_t i) { return tile.at(i); });
    if (!cache_) cache_.emplace(size_t(1) << (64 - shift_));
    size_t used = 0, hits = 0;
    for (size_t first = 0; first < count; first += 64) hits += combine(tile, first, std::min<size_t>(64, count - first), weights, used);
    repeats_.found(hits, count), stage_left(used);
  }

  void finish() {
    size_t used = 0;
    for (size_t i = 0; cache_ && !(i >> (64 - shift_)); ++i) {
      if ((*cache_)[i].total) left_[used++] = (*cache_)[i];
    }
    stage_left(used);
    short_.finish([this](const u64* keys, const i64* weights, size_t count) { stage_short(keys, weights, count); });
  }

  std::vector<Staging> stagings;

 private:
  struct Slot {
    u64 print, start;  // of the key's bytes
    i64 total;
  };
  static constexpr size_t TILE = Staging::TILE, ROOM = TILE + (1 << LENGTH_BITS) / 8 + Strings::GROUP;

  // Up to 64 rows into the cache, and what they push out into `left_`. Returns how many were repeats. All the
  // fingerprints are compared before any bytes, so that neither loop has a branch to guess.
  GS_CLONES size_t combine(const Strings tile, size_t first, size_t count, const i64* weights, size_t& used) {
    Slot before[64], *const cache = cache_->data();
    u32 places[64];
    u64 hits = 0, taken = 0;
    for (size_t i = 0; i < count; ++i) places[i] = u32(prints_[first + i] >> shift_);
    for (size_t i = first + 64; i < std::min(first + 128, tile.count); ++i) __builtin_prefetch(cache + (prints_[i] >> shift_), 1);
    in_groups(places, count, [&](size_t i, size_t place) GS_LAMBDA {
      const Slot slot = before[i] = cache[place];
      const u64 print = prints_[first + i], hit = 0 - u64((slot.print == print) & (slot.total != 0));
      hits |= (hit & 1) << i, taken |= u64(slot.total != 0) << i;
      cache[place] = {print, tile.at(first + i), gs::add(i64(slot.total & hit), weights ? weights[first + i] : 1)};
      __builtin_prefetch(tile.data + (slot.start & hit));
    });
    size_t left = used;
    each_bit(taken & ~hits, [&](size_t i) GS_LAMBDA { left_[left++] = before[i]; });
    each_bit(hits, [&](size_t i) GS_LAMBDA {
      if (__builtin_expect(tile.equal(tile.at(first + i), before[i].start, tile.length(first + i)), 1)) return;
      // Two keys share a fingerprint, and the new one has taken the other's total. Give that back.
      left_[left++] = before[i], left_[left++] = {before[i].print, tile.at(first + i), flip(before[i].total, 1)};
    });
    used = left;
    return __builtin_popcountll(hits);
  }

  // A key of under eight bytes is one limb with its length, so it is combined before it is hashed.
  void add_short(const Strings tile, const i64* weights) {
    u64* __restrict const limbs = prints_.get() + TILE;
    for (size_t i = 0; i < tile.count; ++i) {
      u64 limb = 0;
      tile.each_chunk(tile.at(i), tile.length(i), [&](i64 j, u64 chunk, u64) GS_LAMBDA { limb = j ? limb : chunk; });
      limbs[i] = limb | u64(tile.length(i)) << 56;
    }
    short_.add(limbs, weights, tile.count, [this](const u64* keys, const i64* own, size_t count) { stage_short(keys, own, count); });
  }

  GS_CLONES void stage_short(const u64* keys, const i64* weights, size_t count) {
    const u64 salts[] = {salts_[0], salts_[1], salts_[2]};
    u64 *__restrict const prints = prints_.get(), *__restrict const chunks = chunks_.get();
    for (size_t start = 0; start < count; start += TILE) {
      const size_t part = std::min(TILE, count - start);
      u64 empty = 0;
      for (size_t i = 0; i < part; ++i) {
        const u64 length = keys[start + i] >> 56, chunk = keys[start + i] << 8 >> 8, blank = 0 - u64(!length);
        const u64 print = fingerprint(salts, chunk_term(salts, chunk, 0) & ~blank, length);
        prints[i] = print, chunks[2 * i] = chunk_label(print, 0), chunks[2 * i + 1] = chunk, empty |= blank;
      }
      const i64* own = weights ? weights + start : nullptr;
      for (size_t i = 0; empty && i < part; ++i) amounts_[i] = !keys[start + i] ? 0 : own ? own[i] : 1;  // the empty key has no chunk
      stagings[0].add(prints, own, part), stagings[1].add(chunks, empty ? amounts_.get() : own, part);
    }
  }

  void stage_left(size_t count) {
    for (size_t i = 0; i < count; ++i) prints_[i] = left_[i].print, totals_[i] = left_[i].total;
    stage(count, totals_.get(), [&](size_t i) { return left_[i].start; });
  }

  // Stages the first of `prints_`, and the chunks of their keys, which begin at start_of(i).
  template <class Start> GS_CLONES void stage(size_t count, const i64* weights, const Start& start_of) {
    stagings[0].add(prints_.get(), weights, count);
    const Strings keys = all_;
    u64* __restrict const chunks = chunks_.get();
    i64* __restrict const amounts = amounts_.get();
    for (size_t i = 0, used = 0; i < count; ++i) {
      const u64 print = prints_[i], length = print % (1 << LENGTH_BITS);
      const i64 weight = weights ? weights[i] : 1;
      const size_t ahead = std::min(i + 16, count - 1);
      __builtin_prefetch(keys.data + start_of(ahead)), __builtin_prefetch(keys.data + start_of(ahead) + prints_[ahead] % (1 << LENGTH_BITS));
      keys.each_chunk(start_of(i), length, [&](i64 j, u64 chunk, u64) GS_LAMBDA {
        chunks[2 * (used + j)] = chunk_label(print, j), chunks[2 * (used + j) + 1] = chunk, amounts[used + j] = weight;
      });
      used += (length + 7) / 8;
      if (used + 64 >= TILE || i + 1 == count) stagings[1].add(chunks, weights ? amounts : nullptr, used), used = 0;
    }
  }

  const u64* salts_;
  Strings all_;
  int shift_;
  std::optional<Aligned<Slot>> cache_;
  Sieve<1> short_;
  Repeats repeats_{0.15};
  std::unique_ptr<Slot[]> left_{new Slot[2 * TILE]};
  std::unique_ptr<u64[]> prints_{new u64[2 * TILE]}, chunks_{new u64[2 * ROOM]};
  std::unique_ptr<i64[]> totals_{new i64[2 * TILE]}, amounts_{new i64[ROOM]};
};

GS_INLINE double times(i64 count, double value) { return double(count) * value; }
GS_INLINE i64 times(i64 count, i64 value) { return i64(u64(count) * u64(value)); }

template <class T> GS_CLONES void add_totals(const i64* totals, int lanes, Value<T> unit, T* __restrict cell) {
  for (int l = 0; l < lanes; ++l) cell[l] = add(cell[l], T(times(totals[l], unit)));
}

// Adds `count` rows to each of the `blocks`, each of `unit` times its weight if there are any. make() gives a thread's feed.
template <class T, class Make>
void add_staged(const std::vector<std::pair<Words, T*>>& blocks, const i64* weights, Value<T> unit, size_t count, int most_threads,
                const Make& make) {
  constexpr size_t TILE = Staging::TILE;
  // A thread's own tables pay only if it has several entries for each of their cells.
  const int threads = int(std::clamp<size_t>(count / std::max(TILE, 2 * WORD_TABLES * size_t(blocks[0].first.b2)), 1, most_threads));
  std::vector<std::unique_ptr<decltype(make())>> feeds(threads);
  std::atomic<size_t> next{0};
  const auto stage = [&](size_t own) {
    auto& feed = *(feeds[own] = std::make_unique<decltype(make())>(make()));
    for (size_t start; (start = TILE * next++) < count;) feed.add(start, std::min(TILE, count - start), weights ? weights + start : nullptr);
    feed.finish();
    for (Staging& staging : feed.stagings) staging.settle();
  };
  in_two_phases(threads, stage, [&](size_t part) {
    for (size_t b = 0; b < blocks.size(); ++b) {
      const auto& [w, y] = blocks[b];
      const size_t cells = WORD_TABLES * size_t(w.b2);
      for (size_t cell = cells * part / threads; cell < cells * (part + 1) / threads; ++cell) {
        alignas(64) i64 totals[WideTable::LANES];
        std::fill_n(totals, w.lanes, 0);
        bool taken = false;
        for (const auto& feed : feeds) taken |= feed->stagings[b].add_cell_to(cell, totals);
        if (taken) add_totals(totals, w.lanes, unit, y + cell * w.lanes);
      }
    }
  });
}

}  // namespace gs::cpu
