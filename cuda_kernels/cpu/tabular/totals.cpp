// Exact totals by key, within a budget of memory. gpu_sparse/_tabular/aggregate/totals.py describes it.
#include <sys/mman.h>

#include <cmath>
#include <cstring>
#include <memory>
#include <string>
#include <utility>

#include "../../common/hashing.cuh"
#include "groups.h"

namespace gs::bindings {
namespace {

// A sum in two doubles, which holds integers of over 100 bits, and the mass of its inexact terms.
struct __attribute__((packed, may_alias)) Sum {
  double high, low, mass;

  GS_INLINE void add_exact(double term) {
    const double total = high + term, part = total - high;
    low += (high - (total - part)) + (term - part);
    high = total;
  }
  GS_INLINE void add(i64 term) {
    const i64 small = term % (i64(1) << 52);
    add_exact(double(small));
    if (small != term) add_exact(double(term - small));
  }
  GS_INLINE void add(double term) {
    add_exact(term);
    const double size = std::fabs(term);
    if (size >= 0x1p52 || double(i64(size)) != size) mass += size;
  }
  GS_INLINE void add(const Sum& other) { add_exact(other.high), add_exact(other.low), mass += other.mass; }
};

GS_INLINE u64 hash_bytes(const u8* key, size_t size) {
  const auto load = [&](size_t at, size_t count) {
    u64 limb = 0;
    std::memcpy(&limb, key + at, count);
    return limb;
  };
  const u64 start = size * GOLDEN;
  if (size < 4) return mix64(start ^ (size ? key[0] << 16 | key[size / 2] << 8 | key[size - 1] : 0));
  if (size <= 8) return mix64(start ^ (load(0, 4) << 32 | load(size - 4, 4)));
  u64 hash = start;
  for (size_t at = 0; at + 8 < size; at += 8) hash = mix64(hash ^ load(at, 8));
  return mix64(hash ^ load(size - 8, 8));
}

// Slots are read at random, and with small pages most of those reads miss the TLB.
void prefer_huge_pages([[maybe_unused]] void* start, [[maybe_unused]] size_t size) {
#ifdef MADV_HUGEPAGE
  constexpr uintptr_t HUGE_PAGE = 1 << 21;
  const uintptr_t first = (uintptr_t(start) + HUGE_PAGE - 1) / HUGE_PAGE * HUGE_PAGE;
  const uintptr_t end = (uintptr_t(start) + size) / HUGE_PAGE * HUGE_PAGE;
  if (first < end) madvise(reinterpret_cast<void*>(first), end - first, MADV_HUGEPAGE);
#endif
}

// Records lie end to end in blocks: a Sum for each side, two bytes of epoch, two of length, and the key. A slot
// has a record's place in its low bits, under some bits of its key's hash.
class Totals {
  static constexpr int BLOCK_BITS = 20, PLACE_BITS = 44;
  static constexpr size_t BLOCK = size_t(1) << BLOCK_BITS, AHEAD = 64;

 public:
  Totals(size_t sides, size_t budget) : budget(budget), sides_(sides), slots_(256) {}
  Totals(const Totals&) = delete;

  size_t size() const { return count_; }

  // Adds each row whose key it holds or has room for, marks the others in `missed`, and returns how
  // many those are. `values` has one for each key or one for all.
  template <class V> size_t add(In<i64> offsets, In<u8> data, In<V> values, size_t side, Out<bool> missed) {
    const size_t count = offsets.size() - 1, stride = values.size() != 1;
    require(side < sides_ && (!stride || values.size() == count), "the values do not match the keys");
    return visit(offsets, data, missed, [&](size_t i, Sum* sums) { sums[side].add(values.data()[i * stride]); });
  }

  // The same for the sums that `read` gave. If there are `epochs`, the keys take those.
  size_t merge(In<i64> offsets, In<u8> data, In<double> theirs, In<u16> epochs, Out<bool> missed) {
    require(theirs.size() == 3 * sides_ * (offsets.size() - 1), "the sums do not match the keys");
    require(!epochs.size() || epochs.size() == offsets.size() - 1, "the epochs do not match the keys");
    return visit(offsets, data, missed, [&](size_t i, Sum* sums) {
      if (epochs.size()) std::memcpy(static_cast<void*>(sums + sides_), epochs.data() + i, 2);
      for (size_t s = 0; s < sides_; ++s) sums[s].add(reinterpret_cast<const Sum*>(theirs.data())[i * sides_ + s]);
    });
  }

  bool open = true;  // whether it takes new keys. The first that finds no room ends that.
  size_t budget;
  u16 epoch = 0;  // which a new key is marked with

  size_t memory() const { return bytes_ + 8 * slots_.size(); }

  // Frees a block and the slots, of a table that will be read to its end and then dropped.
  void release(size_t block) {
    require(block < blocks(), "no such block");
    slots_ = std::vector<u64>(1);
    is_ordered_ = false;
    blocks_[block].reset();
    used_[block] = 0;
  }

  size_t blocks() const { return blocks_.size(); }

  // One block's keys end to end, their lengths as uint16, their sums, and their epochs as uint16.
  using Columns = std::tuple<nb::bytes, nb::bytes, nb::bytes, nb::bytes>;
  Columns read(size_t block) const {
    require(block < blocks(), "no such block");
    std::vector<u64> places;
    each_record(block, [&](u64 place) { places.push_back(place); });
    return columns_of(places.data(), places.size());
  }

  // Puts grouped keys in the order of their groups, for `read_ordered`. The slots then hold that
  // order, so the table must not be added to again.
  void order_by_group() {
    require(count_ < u32(-1), "there are too many keys");
    const nb::gil_scoped_release unlocked;
    GroupNumbers groups;
    std::vector<u32> numbers;
    numbers.reserve(count_);
    for (size_t block = 0; block < blocks(); ++block) {
      each_record(block, [&](u64 place) { numbers.push_back(groups.number_of(group_of(at(place)))); });
    }
    const std::vector<u32> order = groups.in_order();
    std::vector<u32> next(order.size());  // for each group, its size and then its next place in the order
    for (const u32 number : numbers) ++next[number];
    u32 first = 0;
    for (const u32 number : order) first += std::exchange(next[number], first);
    const u32* number = numbers.data();
    for (size_t block = 0; block < blocks(); ++block) {
      each_record(block, [&](u64 place) { slots_[next[*number++]++] = place; });
    }
    is_ordered_ = true;
  }

  // `read`, for a stretch of that order.
  Columns read_ordered(size_t first, size_t stop) const {
    require(is_ordered_ && first <= stop && stop <= count_, "no such keys");
    return columns_of(slots_.data() + first, stop - first);
  }

 private:
  Text group_of(const u8* record) const {
    const u8* key = record + head();
    require(length(record) >= 2 && size_t(key[0] | key[1] << 8) + 2 <= length(record), "a key has no group");
    return {reinterpret_cast<const char*>(key + 2), size_t(key[0] | key[1] << 8)};
  }

  Columns columns_of(const u64* places, size_t count) const {
    std::string keys;
    std::string lengths(2 * count, 0), sums((head() - 4) * count, 0), epochs(2 * count, 0);
    {
      const nb::gil_scoped_release unlocked;
      keys.reserve(24 * count);
      for (size_t i = 0; i < count; ++i) {
        const u8* later = at(places[std::min(i + 24, count - 1)]);
        __builtin_prefetch(later);
        __builtin_prefetch(later + head() + 16);
        const u8* record = at(places[i]);
        for (size_t s = 0; s < sides_; ++s) {
          std::memcpy(&sums[(i * sides_ + s) * sizeof(Sum)], record + s * sizeof(Sum), sizeof(Sum));
        }
        std::memcpy(&epochs[2 * i], record + head() - 4, 2);
        std::memcpy(&lengths[2 * i], record + head() - 2, 2);
        keys.append(reinterpret_cast<const char*>(record) + head(), length(record));
      }
    }
    const auto bytes = [](const std::string& text) { return nb::bytes(text.data(), text.size()); };
    return {bytes(keys), bytes(lengths), bytes(sums), bytes(epochs)};
  }

  size_t head() const { return sides_ * sizeof(Sum) + 4; }
  size_t record_size(size_t length) const { return head() + length; }
  size_t length(const u8* record) const { return record[head() - 2] | record[head() - 1] << 8; }
  u8* at(u64 slot) const {
    const u64 place = slot & ((u64(1) << PLACE_BITS) - 1);
    return blocks_[place >> BLOCK_BITS].get() + place % BLOCK;
  }
  static u64 tag(u64 hash) { return (hash | u64(1) << 63) >> PLACE_BITS << PLACE_BITS; }

  template <class Task> void each_record(size_t block, const Task& task) const {
    for (u64 place = block * BLOCK; place < block * BLOCK + used_[block]; place += record_size(length(at(place)))) task(place);
  }

  // Slots and then records are fetched for a stretch of rows before any is needed.
  template <class Task> size_t visit(const In<i64>& offsets, const In<u8>& data, Out<bool>& missed, const Task& task) {
    const size_t count = offsets.size() - 1;
    const i64* starts = offsets.data();
    require(starts[0] >= 0 && size_t(starts[count]) <= data.size(), "the offsets do not match the data");
    require(missed.size() == count, "the marks do not match the keys");
    require(!is_ordered_, "the table has been put in order");
    const nb::gil_scoped_release unlocked;
    size_t misses = 0;
    for (size_t first = 0; first < count; first += AHEAD) {
      const size_t part = std::min(AHEAD, count - first);
      u64 hashes[AHEAD];
      for (size_t i = 0; i < part; ++i) {
        const size_t size = starts[first + i + 1] - starts[first + i];
        require(size < 1 << 16, "a key is too long");
        hashes[i] = hash_bytes(data.data() + starts[first + i], size);
        __builtin_prefetch(&slots_[hashes[i] & (slots_.size() - 1)]);
      }
      for (size_t i = 0; i < part; ++i) {
        const u64 slot = slots_[hashes[i] & (slots_.size() - 1)];
        if (tag(slot) == tag(hashes[i]) && slot) __builtin_prefetch(at(slot)), __builtin_prefetch(at(slot) + head() + 8);
      }
      for (size_t i = first; i < first + part; ++i) {
        u8* record = find(data.data() + starts[i], starts[i + 1] - starts[i], hashes[i - first]);
        if (record) task(i, reinterpret_cast<Sum*>(record));
        misses += missed.data()[i] = !record;
      }
    }
    return misses;
  }

  GS_INLINE u8* find(const u8* key, size_t size, u64 hash) {
    const size_t mask = slots_.size() - 1;
    for (size_t i = hash & mask; slots_[i]; i = (i + 1) & mask) {
      if (tag(slots_[i]) != tag(hash)) continue;
      u8* record = at(slots_[i]);
      if (length(record) == size && (!size || !std::memcmp(record + head(), key, size))) return record;
    }
    return open ? insert(key, size, hash) : nullptr;
  }

  u8* insert(const u8* key, size_t size, u64 hash) {
    const size_t room = record_size(size), slots = slots_.size() << (4 * count_ >= 3 * slots_.size());
    if (bytes_ + room + 8 * slots > budget) return open = false, nullptr;
    if (slots > slots_.size()) rebuild(slots);
    if (blocks_.empty() || used_.back() + room > BLOCK) blocks_.emplace_back(new u8[BLOCK]), used_.push_back(0);
    const u64 place = (blocks_.size() - 1) * BLOCK + used_.back();
    u8* record = at(place);
    std::memset(record, 0, head());
    std::memcpy(record + head() - 4, &epoch, 2);
    record[head() - 2] = u8(size), record[head() - 1] = u8(size >> 8);
    if (size) std::memcpy(record + head(), key, size);
    used_.back() += room, bytes_ += room, ++count_;
    link(hash, place);
    return record;
  }

  void link(u64 hash, u64 place) {
    size_t i = hash & (slots_.size() - 1);
    while (slots_[i]) i = (i + 1) & (slots_.size() - 1);
    slots_[i] = tag(hash) | place;
  }

  // From the records, so that the old slots can go first.
  void rebuild(size_t slots) {
    slots_ = std::vector<u64>();
    slots_.reserve(slots);
    prefer_huge_pages(slots_.data(), 8 * slots);
    slots_.resize(slots);
    std::vector<std::pair<u64, u64>> found;
    for (size_t block = 0; block < blocks(); ++block, found.clear()) {
      each_record(block, [&](u64 place) { found.push_back({hash_bytes(at(place) + head(), length(at(place))), place}); });
      for (size_t i = 0; i < found.size(); ++i) {
        __builtin_prefetch(&slots_[found[std::min(i + 16, found.size() - 1)].first & (slots - 1)]);
        link(found[i].first, found[i].second);
      }
    }
  }

  size_t sides_, count_ = 0, bytes_ = 0;
  bool is_ordered_ = false;
  std::vector<u64> slots_;
  std::vector<std::unique_ptr<u8[]>> blocks_;
  std::vector<size_t> used_;
};

}  // namespace

void define_totals(nb::module_& m) {
  const auto exact = nb::arg().noconvert();
  nb::class_<Totals>(m, "Totals")
      .def(nb::init<size_t, size_t>())
      .def("__len__", &Totals::size)
      .def("add", &Totals::add<i64>, exact, exact, exact, exact, exact)
      .def("add", &Totals::add<double>, exact, exact, exact, exact, exact)
      .def("merge", &Totals::merge, exact, exact, exact, exact, exact)
      .def_rw("open", &Totals::open)
      .def_rw("budget", &Totals::budget)
      .def_rw("epoch", &Totals::epoch)
      .def("memory", &Totals::memory)
      .def("release", &Totals::release)
      .def("blocks", &Totals::blocks)
      .def("read", &Totals::read)
      .def("order_by_group", &Totals::order_by_group)
      .def("read_ordered", &Totals::read_ordered);
}

}  // namespace gs::bindings
