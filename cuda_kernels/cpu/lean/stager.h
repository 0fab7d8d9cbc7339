// A feed that is kept between calls. It takes an inbox's rows, and reaches y only when flushed.
#pragma once
#include <array>
#include <variant>

#include "../common/inbox.h"
#include "feeding.h"

namespace gs::cpu {

class Stager {
 public:
  // There is a descriptor for the head, and for long keys one for the body with its `salts`. The
  // `arena` holds the bytes of the long keys that the cache points to.
  Stager(std::vector<std::vector<u64>> descriptors, std::vector<u64> salts, const FeedSizes& sizes,
         size_t arena)
      : descriptors_(std::move(descriptors)),
        salts_(std::move(salts)),
        tile_(sizes.tile),
        arena_size_(arena),
        arena_(new u8[arena]) {
    if (descriptors_.size() == 2) {
      feed_ = std::make_unique<StringFeed>(block(0), block(1), salts_.data(), sizes);
      offsets_.resize(tile_ + 1);
    } else if (block(0).key_limbs() == 2) {
      feed_ = std::make_unique<LimbFeed<2>>(block(0), sizes, true);
    } else {
      feed_ = std::make_unique<LimbFeed<1>>(block(0), sizes, true);
    }
  }

  size_t blocks() const { return descriptors_.size(); }
  Words block(size_t number) const { return Words(descriptors_[number].data()); }

  // Whether it can take these rows.
  bool suits(const Inbox& inbox) const {
    if (inbox.real) return false;
    if (blocks() == 1) return inbox.width == block(0).key_limbs();
    return !inbox.width && inbox.strings().size <= arena_size_;
  }

  // Takes all of an inbox's rows, which it leaves there. This cannot fail.
  void add(const Inbox& inbox) {
    const i64* const weights = reinterpret_cast<const i64*>(inbox.values());
    for (size_t start = 0; start < inbox.count; start += tile_) {
      const size_t rows = std::min(tile_, inbox.count - start);
      std::visit([&](auto& feed) { add_tile(*feed, inbox, start, rows, weights + start); }, feed_);
    }
    weight.include(inbox.weight);
  }

  // Adds all that it has taken to y. It must not be used after that.
  template <class T>
  void flush(const Blocks<T>& blocks) {
    const auto flush_feed = [&](auto& feed) {
      finish(*feed);
      flush_feeds(blocks, std::array{feed.get()}, Value<T>(1), 0, 1);
    };
    std::visit(flush_feed, feed_);
  }

  Weight weight;

 private:
  template <int LIMBS>
  void add_tile(LimbFeed<LIMBS>& feed, const Inbox& inbox, size_t start, size_t rows,
                const i64* weights) {
    feed.add(inbox.limbs() + start * LIMBS, weights, rows);
  }

  void add_tile(StringFeed& feed, const Inbox& inbox, size_t start, size_t rows,
                const i64* weights) {
    const Strings given = inbox.strings().part(start, start + rows);
    const size_t size = given.at(rows) - given.at(0);
    if (arena_used_ + size > arena_size_) {
      feed.empty_cache();
      arena_used_ = 0;
    }
    std::copy_n(given.data + given.at(0), size, arena_.get() + arena_used_);
    const i64 moved = i64(arena_used_) - given.offsets[0];
    for (size_t i = 0; i <= rows; ++i) offsets_[i] = given.offsets[i] + moved;
    arena_used_ += size;
    feed.add({offsets_.data(), arena_.get(), rows, arena_used_}, weights);
  }

  const std::vector<std::vector<u64>> descriptors_;
  const std::vector<u64> salts_;
  const size_t tile_;
  const size_t arena_size_;
  size_t arena_used_ = 0;
  std::unique_ptr<u8[]> arena_;
  std::vector<i64> offsets_;  // of a tile's keys in the arena
  std::variant<std::unique_ptr<LimbFeed<1>>, std::unique_ptr<LimbFeed<2>>,
               std::unique_ptr<StringFeed>>
      feed_;
};

}  // namespace gs::cpu
