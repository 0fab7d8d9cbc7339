// The order of grouped keys, and each group's largest. A grouped key is two bytes of length, its
// group and its key. gpu_sparse/_tabular/aggregate/group_order.py defines these functions.
#include <algorithm>
#include <functional>
#include <numeric>
#include <string_view>

#include "../common/bindings.h"

namespace gs::bindings {
namespace {

using Text = std::string_view;

class GroupedKeys {
 public:
  GroupedKeys(const In<i64>& offsets, const In<u8>& data)
      : count(offsets.size() - 1), offsets_(offsets.data()), data_(data.data()) {
    require(offsets.size() && offsets_[0] >= 0 && size_t(offsets_[count]) <= data.size(),
            "the offsets do not match the data");
    for (size_t i = 0; i < count; ++i) {
      const i64 size = offsets_[i + 1] - offsets_[i];
      require(size >= 2 && i64(group_size(i)) + 2 <= size, "a key has no group");
    }
  }

  Text group(size_t i) const { return {start(i), group_size(i)}; }
  Text key(size_t i) const {
    return {start(i) + group_size(i), size_t(offsets_[i + 1] - offsets_[i]) - 2 - group_size(i)};
  }

  const size_t count;

 private:
  size_t group_size(size_t i) const { return data_[offsets_[i]] | data_[offsets_[i] + 1] << 8; }
  const char* start(size_t i) const { return reinterpret_cast<const char*>(data_) + offsets_[i] + 2; }

  const i64* offsets_;
  const u8* data_;
};

// Whether this is an integer as Python writes one.
bool is_integer(Text text) {
  if (text == "0") return true;
  if (!text.empty() && text[0] == '-') text.remove_prefix(1);
  const auto is_digit = [](char c) { return c >= '0' && c <= '9'; };
  return !text.empty() && text[0] != '0' && std::all_of(text.begin(), text.end(), is_digit);
}

// Integers come first, by value, and then other text, by its bytes.
bool naturally_before(Text a, Text b) {
  const bool a_is_integer = is_integer(a);
  if (a_is_integer != is_integer(b)) return a_is_integer;
  if (!a_is_integer) return a < b;
  const bool a_is_negative = a[0] == '-';
  if (a_is_negative != (b[0] == '-')) return a_is_negative;
  if (a_is_negative) std::swap(a, b);
  return a.size() != b.size() ? a.size() < b.size() : a < b;
}

// For each key, how many of the `edges`, which are in order, do not come after it.
void place_among(In<i64> offsets, In<u8> data, In<i64> edge_offsets, In<u8> edge_data,
                 Out<i64> places) {
  const GroupedKeys keys(offsets, data);
  const GroupedKeys edges(edge_offsets, edge_data);
  require(places.size() == keys.count, "the places do not match the keys");
  const nb::gil_scoped_release unlocked;
  for (size_t i = 0; i < keys.count; ++i) {
    const Text group = keys.group(i);
    size_t low = 0;
    size_t high = edges.count;
    while (low < high) {
      const size_t middle = (low + high) / 2;
      const Text other = edges.group(middle);
      if (group == other ? keys.key(i) < edges.key(middle) : naturally_before(group, other)) {
        high = middle;
      } else {
        low = middle + 1;
      }
    }
    places.data()[i] = i64(low);
  }
}

// Numbers the groups as they come, and returns them.
std::vector<Text> number_as_they_come(const GroupedKeys& keys, i64* numbers) {
  std::vector<Text> groups;
  std::vector<u32> slots(256);  // each is 0, or a group's number plus 1
  const auto slot_of = [&](Text group) -> u32& {
    size_t place = std::hash<Text>()(group);
    while (slots[place &= slots.size() - 1] && groups[slots[place] - 1] != group) ++place;
    return slots[place];
  };
  std::vector<char> near;  // copies of the groups, side by side, so that they stay in the cache
  size_t most_bytes = 0;
  for (size_t i = 0; i < keys.count; ++i) most_bytes += keys.group(i).size();
  near.reserve(most_bytes);
  for (size_t i = 0; i < keys.count; ++i) {
    const Text group = keys.group(i);
    u32& slot = slot_of(group);
    if (!slot) {
      near.insert(near.end(), group.begin(), group.end());
      groups.emplace_back(near.data() + near.size() - group.size(), group.size());
      slot = u32(groups.size());
    }
    numbers[i] = slot - 1;
    if (2 * groups.size() > slots.size()) {
      slots.assign(2 * slots.size(), 0);
      for (size_t number = 0; number < groups.size(); ++number) {
        slot_of(groups[number]) = u32(number + 1);
      }
    }
  }
  for (size_t i = 0, next = 0; next < groups.size(); ++i) {
    if (size_t(numbers[i]) == next) groups[next++] = keys.group(i);  // `near` is about to go
  }
  return groups;
}

// Gives each key the number of its group, in the groups' order. Returns how many there are.
size_t number_groups(In<i64> offsets, In<u8> data, Out<i64> numbers) {
  const GroupedKeys keys(offsets, data);
  require(numbers.size() == keys.count && keys.count < u32(-1), "the numbers do not fit the keys");
  const nb::gil_scoped_release unlocked;
  const std::vector<Text> groups = number_as_they_come(keys, numbers.data());
  std::vector<u32> order(groups.size());
  std::iota(order.begin(), order.end(), 0);
  std::sort(order.begin(), order.end(),
            [&](u32 a, u32 b) { return naturally_before(groups[a], groups[b]); });
  std::vector<u32> ranks(groups.size());
  for (size_t rank = 0; rank < order.size(); ++rank) ranks[order[rank]] = u32(rank);
  for (size_t i = 0; i < keys.count; ++i) numbers.data()[i] = ranks[numbers.data()[i]];
  return groups.size();
}

struct Candidate {
  double size;
  u32 row;
};

// Writes the rows of each group's largest sizes above 0 from `edges[group]` to the next edge, which
// there must be enough of. Ties go by `rests`, and then by key.
void select_leaders(In<i64> offsets, In<u8> data, In<i64> numbers, In<double> sizes,
                    In<double> rests, bool integer_keys, In<i64> edges, Out<i64> rows) {
  const GroupedKeys keys(offsets, data);
  require(numbers.size() == keys.count && sizes.size() == keys.count && rests.size() == keys.count,
          "the columns do not match the keys");
  const i64* const edge = edges.data();
  require(edges.size() && edge[0] == 0 && std::is_sorted(edge, edge + edges.size()) &&
              size_t(edge[edges.size() - 1]) == rows.size(),
          "the edges do not match the rows");
  const nb::gil_scoped_release unlocked;
  const auto is_larger = [&](const Candidate& a, const Candidate& b) {
    if (a.size != b.size) return a.size > b.size;
    if (rests.data()[a.row] != rests.data()[b.row]) return rests.data()[a.row] > rests.data()[b.row];
    return integer_keys ? naturally_before(keys.key(a.row), keys.key(b.row))
                        : keys.key(a.row) < keys.key(b.row);
  };
  // Once a group's places are full they are a heap, with the smallest in front.
  std::vector<Candidate> heaps(rows.size());
  std::vector<u32> filled(edges.size() - 1);
  for (size_t i = 0; i < keys.count; ++i) {
    const size_t group = numbers.data()[i];
    require(group < filled.size(), "a group's number is out of range");
    const Candidate candidate{sizes.data()[i], u32(i)};
    Candidate* const first = heaps.data() + edge[group];
    Candidate* const end = heaps.data() + edge[group + 1];
    if (!(candidate.size > 0) || first == end) continue;
    if (first + filled[group] < end) {
      first[filled[group]++] = candidate;
      if (first + filled[group] == end) std::make_heap(first, end, is_larger);
    } else if (is_larger(candidate, *first)) {
      std::pop_heap(first, end, is_larger);
      end[-1] = candidate;
      std::push_heap(first, end, is_larger);
    }
  }
  for (size_t group = 0; group < filled.size(); ++group) {
    require(edge[group] + filled[group] == edge[group + 1], "a group has too few keys");
    std::sort(heaps.data() + edge[group], heaps.data() + edge[group + 1], is_larger);
  }
  for (size_t i = 0; i < heaps.size(); ++i) rows.data()[i] = heaps[i].row;
}

}  // namespace

void define_groups(nb::module_& m) {
  define(m, "place_among", &place_among);
  define(m, "number_groups", &number_groups);
  define(m, "select_leaders", &select_leaders);
}

}  // namespace gs::bindings
