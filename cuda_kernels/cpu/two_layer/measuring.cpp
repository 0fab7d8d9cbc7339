// The entry points that add to y.
#include "accumulate.h"
#include "../common/bindings.h"
#include "dense.h"

namespace gs::bindings {
namespace {

template <class T>
size_t accumulate(const std::vector<std::pair<In<u64>, size_t>>& blocks, Out<T> y, In<u64> keys,
                In<Value<T>> values, bool repeats, double grid, bool whole, int threads) {
  std::vector<std::pair<Stage, T*>> stages;
  for (const auto& [descriptor, offset] : blocks) {
    const Stage s(descriptor.data());
    require(offset + s.row(s.tables(), 0) <= y.size(), "y does not match the stage");
    require(keys.ndim() == 2 && int(keys.shape(1)) == s.key_limbs(), "keys have the wrong width");
    stages.push_back({s, y.data() + offset});
  }
  require(values.size() == 1 || values.size() == keys.shape(0), "keys and values differ in length");
  const nb::gil_scoped_release unlocked;
  return cpu::accumulate(stages, {keys.data(), values.data(), keys.shape(0), values.size() != 1}, repeats,
                         grid, whole, threads);
}

template <class T, class V> void add_dense(In<u64> descriptor, Out<T> y, u32 first, In<V> values, int threads) {
  const Stage s = stage_for(descriptor, y);
  require(s.placing == IDENTITY && s.lanes == 1 && first + values.size() <= s.b1, "the keys do not match the stage");
  const nb::gil_scoped_release unlocked;
  cpu::add_dense(s, y.data(), first, values.data(), values.size(), threads);
}

template <class V> std::tuple<double, double, bool> tally(In<V> values) {
  const nb::gil_scoped_release unlocked;
  cpu::Tally result;
  if constexpr (std::is_same_v<V, i64>) result = cpu::tally_integers(values.data(), values.size());
  else result = cpu::tally(values.data(), values.size());
  return {result.mass, result.least, result.whole};
}

}  // namespace

void define_measuring(nb::module_& m) {
  define(m, "accumulate", &accumulate<double>);
  define(m, "accumulate", &accumulate<i64>);
  define(m, "accumulate", &accumulate<float>);
  define(m, "add_dense", &add_dense<double, double>);
  define(m, "add_dense", &add_dense<double, float>);
  define(m, "add_dense", &add_dense<float, double>);
  define(m, "add_dense", &add_dense<float, float>);
  define(m, "add_dense", &add_dense<i64, i64>);
  define(m, "tally", &tally<float>);
  define(m, "tally", &tally<double>);
  define(m, "tally", &tally<i64>);
}

}  // namespace gs::bindings
