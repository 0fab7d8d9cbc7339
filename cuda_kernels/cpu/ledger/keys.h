// The keys of a ledger, as limbs or as byte strings. Each kind says how to hash, compare and store
// them. The hash is salted at random, so that chosen keys cannot crowd the table.
#pragma once
#include <array>
#include <vector>

#include "../common/inbox.h"

namespace gs::ledger {

using cpu::Strings;
using Salts = std::array<u64, 3>;

// Keys end to end: limbs, or the offsets and bytes of strings.
struct KeyList {
  std::vector<u64> limbs;
  std::vector<u8> bytes;
};

template <int LIMBS>
class LimbKeys {
 public:
  using Key = std::array<u64, LIMBS>;
  using Rows = const u64*;

  static Rows rows_of(const cpu::Inbox& inbox) { return inbox.limbs(); }

  GS_INLINE static u32 hash(const Salts& salts, const u64* limbs) {
    u64 state = salts[0];
    for (int w = 0; w < LIMBS; ++w) state = mix64(state ^ limbs[w]);
    return u32(state >> 32);
  }
  GS_INLINE static u32 hash_of(const Salts& salts, Rows rows, size_t i) {
    return hash(salts, rows + i * LIMBS);
  }
  GS_INLINE static u32 hash_of(const Salts& salts, const Key& key) {
    return hash(salts, key.data());
  }

  GS_INLINE bool equal(const Key& key, Rows rows, size_t i) const {
    u64 differs = 0;
    for (int w = 0; w < LIMBS; ++w) differs |= key[w] ^ rows[i * LIMBS + w];
    return !differs;
  }

  // Makes sure that storing these rows' keys cannot fail.
  void reserve_for(Rows, size_t, size_t) {}

  GS_INLINE Key store(Rows rows, size_t i, u32) {
    Key key;
    std::copy_n(rows + i * LIMBS, LIMBS, key.data());
    return key;
  }

  // Appends to `list` the keys that key_at(i) gives, for i below `count`.
  template <class KeyAt>
  void copy_to(KeyList& list, size_t count, const KeyAt& key_at) const {
    const size_t start = list.limbs.size();
    list.limbs.resize(start + count * LIMBS);
    u64* const out = list.limbs.data() + start;
    for (size_t i = 0; i < count; ++i) std::copy_n(key_at(i).data(), LIMBS, out + i * LIMBS);
  }

  // Frees the memory of all keys but those that key_at(i) gives, in the order they were stored.
  template <class KeyAt>
  void keep_only(size_t, const KeyAt&) {}

  size_t memory() const { return 0; }
};

class StringKeys {
 public:
  struct Key {
    u64 start;
    u32 length;
    u32 hash;
  };
  using Rows = Strings;

  static Rows rows_of(const cpu::Inbox& inbox) { return inbox.strings(); }

  GS_INLINE static u32 hash_of(const Salts& salts, const Rows& rows, size_t i) {
    return u32(rows.print(salts.data(), rows.at(i), rows.length(i)) >> 32);
  }
  GS_INLINE static u32 hash_of(const Salts&, const Key& key) { return key.hash; }

  GS_INLINE bool equal(const Key& key, const Rows& rows, size_t i) const {
    if (key.length != rows.length(i)) return false;
    return !key.length || !std::memcmp(&bytes_[key.start], rows.data + rows.at(i), key.length);
  }

  GS_INLINE void reserve_for(const Rows& rows, size_t first, size_t count) {
    const size_t end = used_ + (rows.at(first + count) - rows.at(first));
    if (end < bytes_.size()) return;
    bytes_.reserve(end * 5 / 4 + 256);
    bytes_.resize(bytes_.capacity());
  }

  GS_INLINE Key store(const Rows& rows, size_t i, u32 hash) {
    const Key key{used_, u32(rows.length(i)), hash};
    reserve_for(rows, i, 1);
    if (key.length) std::memcpy(&bytes_[used_], rows.data + rows.at(i), key.length);
    used_ += key.length;
    return key;
  }

  template <class KeyAt>
  void copy_to(KeyList& list, size_t count, const KeyAt& key_at) const {
    size_t end = list.bytes.size();
    size_t size = 0;
    for (size_t i = 0; i < count; ++i) size += key_at(i).length;
    list.limbs.reserve(list.limbs.size() + count + 1);
    list.bytes.resize(end + size);
    if (list.limbs.empty()) list.limbs.push_back(0);
    for (size_t i = 0; i < count; ++i) {
      const Key& key = key_at(i);
      std::copy_n(bytes_.data() + key.start, key.length, list.bytes.data() + end);
      end += key.length;
      list.limbs.push_back(end);
    }
  }

  template <class KeyAt>
  void keep_only(size_t count, const KeyAt& key_at) {
    used_ = 0;
    for (size_t i = 0; i < count; ++i) {
      Key& key = key_at(i);
      if (key.start != used_) std::memmove(&bytes_[used_], &bytes_[key.start], key.length);
      key.start = used_;
      used_ += key.length;
    }
  }

  size_t memory() const { return bytes_.capacity(); }

 private:
  std::vector<u8> bytes_;
  size_t used_ = 0;
};

}  // namespace gs::ledger
