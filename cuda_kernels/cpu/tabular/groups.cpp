// The order of grouped keys, and each group's largest. A grouped key is two bytes of length, its
// group and its key. gpu_sparse/_tabular/aggregate/group_order.py defines these functions.
#include "groups.h"

namespace gs::bindings {
namespace {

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
  const char* start(size_t i) const {
    return reinterpret_cast<const char*>(data_) + offsets_[i] + 2;
  }

  const i64* offsets_;
  const u8* data_;
};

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

// Gives each key the number of its group, where each group's keys lie together.
void number_groups(In<i64> offsets, In<u8> data, Out<i64> numbers) {
  const GroupedKeys keys(offsets, data);
  require(numbers.size() == keys.count, "the numbers do not match the keys");
  const nb::gil_scoped_release unlocked;
  i64 number = 0;
  for (size_t i = 0; i < keys.count; ++i) {
    number += i && keys.group(i) != keys.group(i - 1);
    numbers.data()[i] = number;
  }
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
    if (rests.data()[a.row] != rests.data()[b.row])
      return rests.data()[a.row] > rests.data()[b.row];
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
