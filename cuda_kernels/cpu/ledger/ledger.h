// The ledger of a TopK as a hash table. gpu_sparse/_sketches/topk/ledger.py defines it, and
// docs/topk.md proves its bounds. What a prune keeps depends on the counts alone, so the salt has
// no effect on any result.
#pragma once
#include <cmath>
#include <limits>

#include "keys.h"
#include "selection.h"

namespace gs::ledger {

// a + b, and what rounding took from that.
GS_INLINE std::pair<double, double> two_sum(double a, double b) {
  const double sum = a + b;
  const double part = sum - a;
  return {sum, (a - (sum - part)) + (b - part)};
}

// A number that is at least a + b, and is that if it can be.
GS_INLINE double add_up(double a, double b) {
  const auto [sum, lost] = two_sum(a, b);
  const u64 step = u64(lost > 0);  // then the sum is not zero
  return bits_as<double>(bits_as<u64>(sum) + (sum > 0 ? step : 0 - step));
}
GS_INLINE double add_down(double a, double b) { return -add_up(-a, -b); }

// V is i64 or double. The caller keeps every sum far from overflow.
template <class Keys, class V>
class Ledger {
 public:
  using Rows = typename Keys::Rows;
  static constexpr bool FLOATS = std::is_floating_point_v<V>;

  struct Entry {
    typename Keys::Key key;
    V pending;
  };
  struct Rest {
    V lower, upper;
  };

  Ledger(size_t room, const Salts& salts) : room_(room), salts_(salts) { resize(16); }

  // Adds rows from `done` on, and moves that past each. So a call that fails can be made again.
  template <class Given>
  void add(const Rows& rows, const Given* values, size_t stride, size_t count, size_t& done) {
    if constexpr (FLOATS) {
      if (may_round) return add_rows<true>(rows, values, stride, count, done);
    }
    add_rows<false>(rows, values, stride, count, done);
  }

  // From now on, sums of floats keep what rounding takes from them.
  void allow_rounding() {
    carries.resize(entries.size());
    may_round = true;
  }

  // The number of a row's key, which gets an entry if it has none. It does not prune.
  GS_INLINE size_t find_or_add(const Rows& rows, size_t i, u32 hash) {
    u32 place = hash & mask_;
    for (u32 slot; (slot = slots_[place]); place = (place + 1) & mask_) {
      const size_t number = (slot & mask_) - 1;
      if ((slot ^ hash) <= mask_ && keys.equal(entries[number].key, rows, i)) return number;
    }
    if (__builtin_expect(count == entries.size(), 0)) {
      grow();
      place = free_place(hash);
    }
    entries[count] = {keys.store(rows, i, hash), 0};
    rests[count] = {-below, above};
    if (may_round) carries[count] = 0;
    slots_[place] = (hash & ~mask_) | u32(count + 1);
    return count++;
  }

  size_t find_or_add(const Rows& rows, size_t i) {
    return find_or_add(rows, i, Keys::hash_of(salts_, rows, i));
  }

  size_t memory() const {
    return entries.capacity() * sizeof(Entry) + rests.capacity() * sizeof(Rest) +
           carries.capacity() * sizeof(V) + slots_.capacity() * sizeof(u32) + keys.memory();
  }

  Keys keys;
  size_t count = 0;
  std::vector<Entry> entries;  // of which the first `count` are in use
  std::vector<Rest> rests;
  std::vector<V> carries;
  V below = 0;
  V above = 0;
  bool may_round = false;
  bool negative = false;  // whether any value was
  KeyList dropped_keys;   // with their totals, until the caller has added them to the sketch
  std::vector<V> dropped_totals;

 private:
  static constexpr size_t STRETCH = 128;  // rows that are hashed together

  template <bool ROUNDS, class Given>
  GS_CLONES void add_rows(const Rows rows, const Given* values, size_t stride, size_t rows_count,
                          size_t& done) {
    const Salts salts = salts_;
    u32 hashes[STRETCH];
    if (count > room_) prune();
    while (done < rows_count) {
      const size_t first = done;
      const size_t part = std::min(STRETCH, rows_count - first);
      for (size_t i = 0; i < part; ++i) hashes[i] = Keys::hash_of(salts, rows, first + i);
      int signs = 0;
      for (size_t i = 0; i < part; ++i) {
        __builtin_prefetch(&slots_[hashes[i] & mask_]);
        signs |= values[(first + i) * stride] < 0;
      }
      negative |= signs;
      if (!ROUNDS && count && count + part < std::min(room_, entries.size())) {
        if constexpr (!ROUNDS) add_in_any_order(rows, values, stride, first, part, hashes);
        done = first + part;
        continue;
      }
      for (size_t i = 0; i < part; ++i) {
        const size_t number = find_or_add(rows, first + i, hashes[i]);
        const V value = V(values[(first + i) * stride]);
        if constexpr (ROUNDS) {
          add_with_carry(number, value);
        } else {
          entries[number].pending += value;
        }
        done = first + i + 1;
        if (__builtin_expect(count > room_, 0)) prune();
      }
    }
  }

  // Adds rows that can cause neither a prune nor a rounding. Those whose key is in the first slot
  // that it tries go first, with no branch to guess.
  template <class Given>
  GS_INLINE void add_in_any_order(const Rows& rows, const Given* values, size_t stride,
                                  size_t first, size_t part, const u32* hashes) {
    keys.reserve_for(rows, first, part);
    const u32* const slots = slots_.data();
    Entry* const all = entries.data();
    const u32 mask = mask_;
    u32 numbers[STRETCH];
    u8 likely[STRETCH + 1], others[STRETCH + 1];
    size_t likely_count = 0;
    size_t other_count = 0;
    for (size_t i = 0; i < part; ++i) {
      const u32 slot = slots[hashes[i] & mask];
      const bool tag_fits = ((slot ^ hashes[i]) <= mask) & (slot != 0);
      numbers[i] = (slot & mask) - 1;
      likely[likely_count] = others[other_count] = u8(i);
      likely_count += tag_fits;
      other_count += !tag_fits;
    }
    for (size_t j = 0; j < likely_count; ++j) {
      const size_t i = likely[j];
      Entry* entry = all + numbers[i];
      if (__builtin_expect(!keys.equal(entry->key, rows, first + i), 0)) {
        entry = all + find_or_add(rows, first + i, hashes[i]);
      }
      entry->pending += V(values[(first + i) * stride]);
    }
    for (size_t j = 0; j < other_count; ++j) {
      const size_t i = others[j];
      all[find_or_add(rows, first + i, hashes[i])].pending += V(values[(first + i) * stride]);
    }
  }

  // What the carry cannot hold joins the rest, so the key's total stays within its bounds.
  GS_INLINE void add_with_carry(size_t number, double value) {
    const auto [pending, spilt] = two_sum(entries[number].pending, value);
    const auto [carry, lost] = two_sum(carries[number], spilt);
    entries[number].pending = pending;
    carries[number] = carry;
    if (__builtin_expect(lost != 0, 0)) {
      rests[number] = {add_down(rests[number].lower, lost), add_up(rests[number].upper, lost)};
    }
  }

  GS_INLINE u32 free_place(u32 hash) const {
    u32 place = hash & mask_;
    while (slots_[place]) place = (place + 1) & mask_;
    return place;
  }

  __attribute__((noinline)) void grow() {
    resize(count <= room_ ? std::min(2 * count, room_ + 1) : count + count / 2);
  }

  // All is allocated before anything changes. At most two fifths of the slots are ever in use.
  void resize(size_t capacity) {
    size_t slots = 64;
    while (2 * slots < 5 * capacity) slots *= 2;
    if (slots >> 32) throw std::bad_alloc();
    std::vector<u32> fresh(slots);
    entries.reserve(capacity);
    rests.reserve(capacity);
    if (may_round) carries.reserve(capacity);
    entries.resize(capacity);
    rests.resize(capacity);
    if (may_round) carries.resize(capacity);
    slots_.swap(fresh);
    mask_ = u32(slots - 1);
    link_all();
  }

  void link_all() {
    for (size_t number = 0; number < count; ++number) {
      const u32 hash = Keys::hash_of(salts_, entries[number].key);
      slots_[free_place(hash)] = (hash & ~mask_) | u32(number + 1);
    }
  }

  // How far each key's total may reach above zero, and below it.
  GS_INLINE void find_ends(V* __restrict ups, V* __restrict downs) const {
    for (size_t i = 0; i < count; ++i) {
      const V pending = entries[i].pending;
      if constexpr (FLOATS) {
        if (may_round) {
          ups[i] = add_up(pending, add_up(carries[i], rests[i].upper));
          downs[i] = -add_down(pending, add_down(carries[i], rests[i].lower));
          continue;
        }
      }
      ups[i] = pending + rests[i].upper;
      downs[i] = -(pending + rests[i].lower);
    }
  }

  GS_CLONES void prune() {
    const size_t count = this->count;
    const std::unique_ptr<V[]> scratch(new V[3 * count]);
    V* const ups = scratch.get();
    V* const downs = ups + count;
    V* const spare = downs + count;
    find_ends(ups, downs);
    V new_above = above;
    V new_below = below;
    const auto passing = [&]() GS_LAMBDA {
      size_t found = 0;
      for (size_t i = 0; i < count; ++i) found += (ups[i] > new_above) | (downs[i] > new_below);
      return found;
    };
    for (const size_t h : {room_ / 2, room_ / 4}) {
      if (passing() <= room_ - room_ / 8) break;
      new_above = raised(ups, count, h, above, spare, salts_[1]);
      new_below = raised(downs, count, h, below, spare, salts_[2]);
    }

    const std::unique_ptr<u32[]> kept(new u32[count]), leaving(new u32[count]);
    size_t kept_count = 0;
    size_t leaving_count = 0;
    for (size_t i = 0; i < count; ++i) {
      const bool passes = (ups[i] > new_above) | (downs[i] > new_below);
      kept[kept_count] = leaving[leaving_count] = u32(i);
      kept_count += passes;
      leaving_count += !passes & (total_of(i) != 0);
    }
    drop(leaving.get(), leaving_count);
    keep_only(kept.get(), kept_count);
    above = new_above;
    below = new_below;
  }

  GS_INLINE V total_of(size_t number) const {
    return may_round ? entries[number].pending + carries[number] : entries[number].pending;
  }

  void drop(const u32* numbers, size_t leaving) {
    const size_t start = dropped_totals.size();
    if (start + leaving > dropped_totals.capacity()) dropped_totals.reserve(2 * start + leaving);
    keys.copy_to(
        dropped_keys, leaving, [&](size_t i) -> auto& { return entries[numbers[i]].key; });
    dropped_totals.resize(start + leaving);
    for (size_t i = 0; i < leaving; ++i) dropped_totals[start + i] = total_of(numbers[i]);
  }

  void keep_only(const u32* numbers, size_t kept) {
    for (size_t i = 0; i < kept; ++i) {
      entries[i] = entries[numbers[i]];
      rests[i] = rests[numbers[i]];
      if (may_round) carries[i] = carries[numbers[i]];
    }
    count = kept;
    keys.keep_only(
        kept, [&](size_t i) -> auto& { return entries[i].key; });
    std::fill(slots_.begin(), slots_.end(), 0);
    link_all();
  }

  const size_t room_;
  const Salts salts_;
  std::vector<u32> slots_;  // 0, or an entry's number plus one, under the high bits of its hash
  u32 mask_ = 0;
};

}  // namespace gs::ledger
