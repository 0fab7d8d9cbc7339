// The entry points of a TopK's ledger. Keys are given as two arrays: limbs and no bytes, or the
// offsets of strings and their bytes.
#include "ledger.h"

#include <nanobind/stl/array.h>

#include "../common/bindings.h"

namespace gs::bindings {
namespace {

using namespace ledger;

template <int LIMBS>
const u64* rows_for(const LimbKeys<LIMBS>&, const In<u64>& limbs, const In<u8>&, size_t count) {
  require(limbs.size() == count * LIMBS, "the keys have the wrong size");
  return limbs.data();
}

Strings rows_for(const StringKeys&, const In<u64>& offsets, const In<u8>& bytes, size_t count) {
  require(offsets.size() == count + 1, "the keys have the wrong size");
  const Strings rows{reinterpret_cast<const i64*>(offsets.data()), bytes.data(), count,
                     bytes.size()};
  rows.checked();
  return rows;
}

template <class T>
nb::bytes bytes_of(const std::vector<T>& items) {
  return nb::bytes(items.data(), items.size() * sizeof(T));
}

using Parts = std::tuple<nb::bytes, nb::bytes, nb::bytes>;

template <class Keys, class V>
struct Table : Ledger<Keys, V> {
  using Ledger<Keys, V>::Ledger;

  // Fills an empty table. `numbers` has a row each of pendings, carries, lower and upper ends.
  void load(In<u64> limbs, In<u8> bytes, In<V> numbers, V below, V above) {
    require(!this->count && numbers.ndim() == 2 && numbers.shape(0) == 4,
            "the ledger is not valid");
    const size_t count = numbers.shape(1);
    const auto rows = rows_for(this->keys, limbs, bytes, count);
    const V* const given = numbers.data();
    for (size_t i = 0; i < count; ++i) {
      require(this->find_or_add(rows, i) == i, "a key comes twice");
      this->entries[i].pending = given[i];
      if (this->may_round) this->carries[i] = given[count + i];
      this->rests[i] = {given[2 * count + i], given[3 * count + i]};
    }
    this->below = below;
    this->above = above;
  }

  // The keys and the numbers, as `load` takes them.
  Parts contents() const {
    const size_t count = this->count;
    KeyList list;
    this->keys.copy_to(
        list, count, [&](size_t i) -> auto& { return this->entries[i].key; });
    std::vector<V> numbers(4 * count);
    for (size_t i = 0; i < count; ++i) {
      numbers[i] = this->entries[i].pending;
      numbers[count + i] = this->may_round ? this->carries[i] : 0;
      numbers[2 * count + i] = this->rests[i].lower;
      numbers[3 * count + i] = this->rests[i].upper;
    }
    return {bytes_of(list.limbs), bytes_of(list.bytes), bytes_of(numbers)};
  }

  // Adds a value for each key, or one for all.
  void add_batch(In<u64> limbs, In<u8> bytes, size_t count, In<V> values) {
    require(values.size() == count || values.size() == 1, "the values do not match the keys");
    const auto rows = rows_for(this->keys, limbs, bytes, count);
    const nb::gil_scoped_release unlocked;
    size_t done = 0;
    this->add(rows, values.data(), values.size() == count, count, done);
  }

  // Moves a closed inbox's rows here. After a failure, it goes on from where it stopped.
  void take(cpu::Inbox& inbox) {
    require(inbox.room < 0, "the inbox is open");
    {
      const nb::gil_scoped_release unlocked;
      const auto rows = Keys::rows_of(inbox);
      if (inbox.real) {
        this->add(rows, reinterpret_cast<const V*>(inbox.values()), 1, inbox.count, taken_);
      } else {
        this->add(rows, reinterpret_cast<const i64*>(inbox.values()), 1, inbox.count, taken_);
      }
    }
    taken_ = 0;
    inbox.clear();
  }

  // The keys that were pruned since the last call, and their totals.
  Parts take_dropped() {
    const KeyList& list = this->dropped_keys;
    Parts parts{bytes_of(list.limbs), bytes_of(list.bytes), bytes_of(this->dropped_totals)};
    this->dropped_keys = {};
    this->dropped_totals = std::vector<V>();
    return parts;
  }

 private:
  size_t taken_ = 0;
};

// Numbers the distinct keys in the order in which they first come. Returns how many there are.
template <class Keys>
size_t number_keys(In<u64> limbs, In<u8> bytes, Salts salts, Out<i64> numbers) {
  Ledger<Keys, i64> table(numbers.size(), salts);
  const auto rows = rows_for(table.keys, limbs, bytes, numbers.size());
  const nb::gil_scoped_release unlocked;
  for (size_t i = 0; i < numbers.size(); ++i) numbers.data()[i] = i64(table.find_or_add(rows, i));
  return table.count;
}

template <class Keys, class V>
void define_table(nb::module_& m, const std::string& name) {
  using T = Table<Keys, V>;
  nb::class_<T>(m, name.c_str())
      .def(nb::init<size_t, const Salts&>())
      .def("load", &T::load)
      .def("contents", &T::contents)
      .def("add", &T::add_batch)
      .def("take", &T::take)
      .def("take_dropped", &T::take_dropped)
      .def("allow_rounding", [](T& table) { table.allow_rounding(); })
      .def_prop_ro("below", [](const T& table) { return table.below; })
      .def_prop_ro("above", [](const T& table) { return table.above; })
      .def_prop_ro("negative", [](const T& table) { return table.negative; })
      .def_prop_ro("has_dropped", [](const T& table) { return !table.dropped_totals.empty(); })
      .def_prop_ro("memory", [](const T& table) { return table.memory(); });
}

// The names end in the limbs of a key, or in 0 for strings.
template <class Keys>
void define_for(nb::module_& m, const std::string& width) {
  define_table<Keys, i64>(m, "IntegerLedger" + width);
  define_table<Keys, double>(m, "FloatLedger" + width);
  m.def(("number_keys" + width).c_str(), &number_keys<Keys>);
}

}  // namespace

void define_ledger(nb::module_& m) {
  define_for<StringKeys>(m, "0");
  define_for<LimbKeys<1>>(m, "1");
  define_for<LimbKeys<2>>(m, "2");
}

}  // namespace gs::bindings
