// Whole weights through the staging tables into y.
//
// A *feed* takes tiles of rows, sums the repeats of keys while that pays, and has staging tables of
// its own. The integer totals reach y in one add, so y does not depend on how many feeds there were
// or on the tiles, and rounds at most once.
#pragma once
#include <optional>

#include "../common/combine.h"
#include "spelling.h"
#include "staging.h"

namespace gs::cpu {

constexpr size_t LARGEST_TILE = 1 << 15;

// Whether to combine a tile: yes while a share `needed` of the rows are repeats, and now and then
// to find out.
class Repeats {
 public:
  explicit Repeats(double needed) : needed_(needed) {}
  bool worth_trying() { return needed_ < 1 && --resting_ < 0; }
  void found(size_t repeats, size_t rows) { resting_ = repeats >= needed_ * rows ? 0 : 31; }

 private:
  double needed_;
  int resting_ = 0;
};

// Sums the repeats among keys of LIMBS limbs, and gives the rest to sink(keys, weights, count).
template <int LIMBS>
class LimbCombiner {
 public:
  LimbCombiner(const FeedSizes& sizes, double needed)
      : bits_(sizes.cache_bits),
        repeats_(needed),
        keys_(new u64[room(sizes) * LIMBS]),
        totals_(new i64[room(sizes)]) {
    if (sizes.kept) combiner_.emplace(LIMBS, bits_, 0.0, Pages::SMALL);
  }

  template <class Sink>
  void add(const u64* keys, const i64* weights, size_t count, const Sink& sink) {
    if (!repeats_.worth_trying()) return sink(keys, weights, count);
    if (!combiner_) combiner_.emplace(LIMBS, bits_, 0.0);
    const i64 one = 1;
    const Run<i64> run{keys, weights ? weights : &one, count, weights != nullptr};
    const size_t hits_before = combiner_->hits;
    const size_t left = combiner_->take(run, keys_.get(), totals_.get());
    repeats_.found(combiner_->hits - hits_before, count);
    sink(keys_.get(), totals_.get(), left);
  }

  // After the last rows.
  template <class Sink>
  void finish(const Sink& sink) {
    if (combiner_) sink(keys_.get(), totals_.get(), combiner_->drain(keys_.get(), totals_.get()));
  }

 private:
  static size_t room(const FeedSizes& sizes) {
    return std::max(sizes.tile, size_t(1) << sizes.cache_bits) + 1;
  }

  int bits_;
  Repeats repeats_;
  std::optional<Combiner<LIMBS, false, i64>> combiner_;
  std::unique_ptr<u64[]> keys_;
  std::unique_ptr<i64[]> totals_;
};

// A feed for keys of LIMBS limbs.
template <int LIMBS>
class LimbFeed {
 public:
  // Combining a row costs about as much as staging 32 bytes of lanes.
  LimbFeed(const Words& w, const FeedSizes& sizes, bool weighted)
      : combiner_(sizes, 32.0 / (w.lanes << weighted)) {
    stagings.emplace_back(w, sizes);
  }

  void add(const u64* keys, const i64* weights, size_t count) {
    combiner_.add(keys, weights, count, sink());
  }
  void finish() { combiner_.finish(sink()); }

  std::vector<Staging> stagings;

 private:
  auto sink() {
    return [this](const u64* keys, const i64* weights, size_t count) {
      stagings[0].add(keys, weights, count);
    };
  }

  LimbCombiner<LIMBS> combiner_;
};

// A feed for long keys. It finds equal ones by fingerprint and then by bytes, and splits only the
// rest into chunks. Its cache points into the keys' bytes, which must stay until `empty_cache`.
class StringFeed {
 public:
  StringFeed(const Words& head, const Words& body, const u64* salts, const FeedSizes& sizes)
      : salts_(salts),
        tile_(sizes.tile),
        shift_(64 - sizes.cache_bits),
        short_(sizes, NEEDED_REPEATS),
        left_(new Slot[2 * tile_]),
        prints_(new u64[2 * tile_]),
        chunks_(new u64[2 * (tile_ + SPARE_CHUNKS)]),
        totals_(new i64[2 * tile_]),
        amounts_(new i64[tile_ + SPARE_CHUNKS]) {
    stagings.emplace_back(head, sizes);
    stagings.emplace_back(body, sizes);
    if (sizes.kept) cache_.emplace(slots(), true, Pages::SMALL);
  }

  void add(const Strings tile, const i64* weights) {
    bytes_ = tile;
    if (tile.checked() < 8) return add_short(tile, weights);
    tile.prints(salts_, prints_.get());
    if (!repeats_.worth_trying()) {
      return stage(tile.count, weights, [&](size_t i) { return tile.at(i); });
    }
    if (!cache_) cache_.emplace(slots());
    size_t left = 0;
    size_t hits = 0;
    for (size_t first = 0; first < tile.count; first += 64) {
      hits += combine(tile, first, std::min<size_t>(64, tile.count - first), weights, left);
    }
    repeats_.found(hits, tile.count);
    stage_left(left);
  }

  // Stages the totals in the cache. The feed then needs none of the bytes that it was given.
  void empty_cache() {
    size_t left = 0;
    for (size_t i = 0; cache_ && i < slots(); ++i) {
      left_[left] = (*cache_)[i];
      left += (*cache_)[i].total != 0;
      (*cache_)[i].total = 0;
    }
    stage_left(left);
  }

  void finish() {
    empty_cache();
    short_.finish(short_sink());
  }

  std::vector<Staging> stagings;

 private:
  struct Slot {
    u64 print;
    u64 start;  // of the key's bytes
    i64 total;
  };
  struct ShortSink {
    StringFeed* feed;
    void operator()(const u64* keys, const i64* weights, size_t count) const {
      feed->stage_short(keys, weights, count);
    }
  };
  static constexpr double NEEDED_REPEATS = 0.15;
  static constexpr size_t SPARE_CHUNKS = (1 << LENGTH_BITS) / 8 + Strings::GROUP;

  size_t slots() const { return size_t(1) << (64 - shift_); }
  ShortSink short_sink() { return {this}; }

  // Puts up to 64 rows into the cache, and what they push out into `left_`. Returns how many were
  // repeats. All the fingerprints are compared before any bytes, so that neither loop has a branch
  // to guess.
  GS_CLONES size_t combine(const Strings tile, size_t first, size_t count, const i64* weights,
                           size_t& used) {
    Slot* const cache = cache_->data();
    Slot before[64];
    u32 places[64];
    u64 hits = 0;
    u64 taken = 0;
    for (size_t i = 0; i < count; ++i) places[i] = u32(prints_[first + i] >> shift_);
    for (size_t i = first + 64; i < std::min(first + 128, tile.count); ++i) {
      __builtin_prefetch(cache + (prints_[i] >> shift_), 1);
    }
    in_groups(places, count, [&](size_t i, size_t place) GS_LAMBDA {
      const Slot slot = before[i] = cache[place];
      const u64 print = prints_[first + i];
      const u64 hit = 0 - u64((slot.print == print) & (slot.total != 0));
      hits |= (hit & 1) << i;
      taken |= u64(slot.total != 0) << i;
      const i64 total = gs::add(i64(slot.total & hit), weights ? weights[first + i] : 1);
      cache[place] = {print, tile.at(first + i), total};
      __builtin_prefetch(tile.data + (slot.start & hit));
    });
    size_t left = used;
    each_bit(taken & ~hits, [&](size_t i) GS_LAMBDA { left_[left++] = before[i]; });
    each_bit(hits, [&](size_t i) GS_LAMBDA {
      const u64 start = tile.at(first + i);
      if (__builtin_expect(tile.equal(start, before[i].start, tile.length(first + i)), 1)) return;
      // Two keys share a fingerprint, and the new one has taken the other's total. Give that back.
      left_[left++] = before[i];
      left_[left++] = {before[i].print, start, flip(before[i].total, 1)};
    });
    used = left;
    return __builtin_popcountll(hits);
  }

  // A key of under eight bytes is one limb with its length, so it is combined before it is hashed.
  void add_short(const Strings tile, const i64* weights) {
    u64* __restrict const limbs = prints_.get() + tile_;
    for (size_t i = 0; i < tile.count; ++i) {
      u64 limb = 0;
      tile.each_chunk(tile.at(i), tile.length(i),
                      [&](i64 j, u64 chunk, u64) GS_LAMBDA { limb = j ? limb : chunk; });
      limbs[i] = limb | u64(tile.length(i)) << 56;
    }
    short_.add(limbs, weights, tile.count, short_sink());
  }

  GS_CLONES void stage_short(const u64* keys, const i64* weights, size_t count) {
    const u64 salts[] = {salts_[0], salts_[1], salts_[2]};
    u64* __restrict const prints = prints_.get();
    u64* __restrict const chunks = chunks_.get();
    const size_t tile = tile_;
    for (size_t start = 0; start < count; start += tile) {
      const size_t part = std::min(tile, count - start);
      u64 any_empty = 0;
      for (size_t i = 0; i < part; ++i) {
        const u64 length = keys[start + i] >> 56;
        const u64 chunk = keys[start + i] << 8 >> 8;
        const u64 empty = 0 - u64(!length);
        const u64 print = fingerprint(salts, chunk_term(salts, chunk, 0) & ~empty, length);
        prints[i] = print;
        chunks[2 * i] = chunk_label(print, 0);
        chunks[2 * i + 1] = chunk;
        any_empty |= empty;
      }
      const i64* own = weights ? weights + start : nullptr;
      for (size_t i = 0; any_empty && i < part; ++i) {
        amounts_[i] = !keys[start + i] ? 0 : own ? own[i] : 1;  // the empty key has no chunk
      }
      stagings[0].add(prints, own, part);
      stagings[1].add(chunks, any_empty ? amounts_.get() : own, part);
    }
  }

  void stage_left(size_t count) {
    for (size_t i = 0; i < count; ++i) {
      prints_[i] = left_[i].print;
      totals_[i] = left_[i].total;
    }
    stage(count, totals_.get(), [&](size_t i) { return left_[i].start; });
  }

  // Stages the first of `prints_`, and the chunks of their keys, which begin at start_of(i).
  template <class Start>
  GS_CLONES void stage(size_t count, const i64* weights, const Start& start_of) {
    stagings[0].add(prints_.get(), weights, count);
    const Strings keys = bytes_;
    const size_t tile = tile_;
    u64* __restrict const chunks = chunks_.get();
    i64* __restrict const amounts = amounts_.get();
    size_t used = 0;
    for (size_t i = 0; i < count; ++i) {
      const u64 print = prints_[i];
      const u64 length = print % (1 << LENGTH_BITS);
      const i64 weight = weights ? weights[i] : 1;
      const size_t ahead = std::min(i + 16, count - 1);
      __builtin_prefetch(keys.data + start_of(ahead));
      __builtin_prefetch(keys.data + start_of(ahead) + prints_[ahead] % (1 << LENGTH_BITS));
      keys.each_chunk(start_of(i), length, [&](i64 j, u64 chunk, u64) GS_LAMBDA {
        chunks[2 * (used + j)] = chunk_label(print, j);
        chunks[2 * (used + j) + 1] = chunk;
        amounts[used + j] = weight;
      });
      used += (length + 7) / 8;
      if (used + 64 >= tile || i + 1 == count) {
        stagings[1].add(chunks, weights ? amounts : nullptr, used);
        used = 0;
      }
    }
  }

  const u64* salts_;
  const size_t tile_;
  const int shift_;
  Strings bytes_{};  // the latest tile, for its `data` and `size`
  std::optional<Aligned<Slot>> cache_;
  LimbCombiner<1> short_;
  Repeats repeats_{NEEDED_REPEATS};
  std::unique_ptr<Slot[]> left_;
  std::unique_ptr<u64[]> prints_, chunks_;
  std::unique_ptr<i64[]> totals_, amounts_;
};

GS_INLINE double times(i64 count, double value) { return double(count) * value; }
GS_INLINE i64 times(i64 count, i64 value) { return i64(u64(count) * u64(value)); }

template <class T>
GS_CLONES void add_totals(const i64* totals, int lanes, Value<T> unit, T* __restrict cell) {
  for (int l = 0; l < lanes; ++l) cell[l] = add(cell[l], T(times(totals[l], unit)));
}

// Each block of a sketch, with its rows of y.
template <class T>
using Blocks = std::vector<std::pair<Words, T*>>;

// Adds `unit` times the totals of some finished feeds to y: one of `parts` equal shares of it.
template <class T, class Feeds>
void flush_feeds(const Blocks<T>& blocks, const Feeds& feeds, Value<T> unit, size_t part,
                 size_t parts) {
  for (size_t b = 0; b < blocks.size(); ++b) {
    const auto& [w, y] = blocks[b];
    const size_t cells = WORD_TABLES * size_t(w.b2);
    for (size_t cell = cells * part / parts; cell < cells * (part + 1) / parts; ++cell) {
      alignas(64) i64 totals[WideTable::LANES];
      std::fill_n(totals, w.lanes, 0);
      bool taken = false;
      for (const auto& feed : feeds) taken |= feed->stagings[b].add_cell_to(cell, totals);
      if (taken) add_totals(totals, w.lanes, unit, y + cell * w.lanes);
    }
  }
}

template <class Feed>
void finish(Feed& feed) {
  feed.finish();
  for (Staging& staging : feed.stagings) staging.settle();
}

// The sizes for one call of so many rows. Its cache has slots for an eighth of them, within what
// the processor's caches hold.
inline FeedSizes sizes_for_call(size_t rows, const std::string& simd) {
  return {LARGEST_TILE, std::clamp(61 - __builtin_clzll(rows), 8, 16), 1, 4, false, simd};
}

// Adds `count` rows to the blocks, with a feed from make() for each thread.
// add_tile(feed, start, rows) gives a feed some of them.
template <class T, class Make, class AddTile>
void add_staged(const Blocks<T>& blocks, Value<T> unit, size_t count, int most_threads,
                const Make& make, const AddTile& add_tile) {
  // A thread's own tables pay only if it has several entries for each of their cells.
  const size_t share = std::max(LARGEST_TILE, 2 * WORD_TABLES * size_t(blocks[0].first.b2));
  const int threads = int(std::clamp<size_t>(count / share, 1, most_threads));
  std::vector<decltype(make())> feeds(threads);
  std::atomic<size_t> next{0};
  const auto stage = [&](size_t own) {
    feeds[own] = make();
    for (size_t start; (start = LARGEST_TILE * next++) < count;) {
      add_tile(*feeds[own], start, std::min(LARGEST_TILE, count - start));
    }
    finish(*feeds[own]);
  };
  in_two_phases(threads, stage,
                [&](size_t part) { flush_feeds(blocks, feeds, unit, part, threads); });
}

}  // namespace gs::cpu
