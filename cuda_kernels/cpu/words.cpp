// The entry points for cells that hold a whole word.
#include <nanobind/stl/string.h>

#include "../peeling.cuh"
#include "bindings.h"
#include "signs.h"
#include "staging.h"

namespace gs::bindings {
namespace {

using namespace cpu;

template <class Y> Words words_for(const In<u64>& descriptor, const Y& y) {
  const Words w(descriptor.data());
  require(y.size() == w.row(WORD_TABLES, 0), "y does not match the block");
  return w;
}

// The plain path: a run's entries in one table, straight into y.
template <class Table, class T> GS_CLONES void add_table(const Words& w, int t, T* y, const Run<Value<T>>& run) {
  const Table table(w, t);
  for (size_t start = 0; start < run.count; start += STAGED_STRETCH) {
    const size_t part = std::min(STAGED_STRETCH, run.count - start);
    u32 cells[STAGED_STRETCH];
    typename Table::Pattern patterns[STAGED_STRETCH];
    for (size_t i = 0; i < part; ++i) cells[i] = table.locate(run.keys + (start + i) * Table::KEY_LIMBS, patterns[i]);
    for (size_t i = 0; i < part; ++i) {
      T* __restrict cell = y + w.row(t, cells[i]);
      const T value = T(run.values[(start + i) * run.stride]);
      for (int first = 0; first < Table::LANES; first += 8) {
        const T* __restrict signs = SIGNS<T>.signs[patterns[i] >> first & 0xFF];
#pragma GCC unroll 1
        for (int l = 0; l < 8; ++l) cell[first + l] = add(cell[first + l], times_sign(value, signs[l]));
      }
    }
  }
}

template <class Table, class T>
size_t add_run(const Words& w, T* y, const Run<Value<T>>& run, bool repeats, double grid, int threads, const std::string& simd) {
  const auto staged = run.stride ? add_staged<Table, false, T> : add_staged<Table, true, T>;
  if (!run.count || staged(w, y, run, threads, simd)) return 1;
  const Batch<Value<T>> batch(run, Table::KEY_LIMBS, WORD_TABLES, repeats, grid, threads);
  parallel(threads_for(30.0 * run.count, threads), WORD_TABLES, [&](size_t t) {
    for (const auto& part : batch.runs) add_table<Table>(w, int(t), y, part);
  });
  return std::max<size_t>(1, batch.adds);
}

template <class T>
size_t add_words(In<u64> descriptor, Out<T> y, In<u64> keys, In<Value<T>> values, bool repeats, double grid, int threads,
               std::string simd) {
  const Words w = words_for(descriptor, y);
  require(keys.ndim() == 2 && int(keys.shape(1)) == w.key_limbs(), "keys have the wrong width");
  require(values.size() == 1 || values.size() == keys.shape(0), "keys and values differ in length");
  const Run<Value<T>> run{keys.data(), values.data(), keys.shape(0), values.size() != 1};
  const nb::gil_scoped_release unlocked;
  if (!w.checks) return add_run<BodyTable>(w, y.data(), run, repeats, grid, threads, simd);
  if (w.lanes == 32) return add_run<HeadTable<u32>>(w, y.data(), run, repeats, grid, threads, simd);
  return add_run<HeadTable<u64>>(w, y.data(), run, repeats, grid, threads, simd);
}

// Returns false, with y as it was, if the keys are better added the plain way.
template <class T>
bool add_text(In<u64> head, Out<T> head_y, In<u64> body, Out<T> body_y, In<u64> salts, In<i64> offsets, In<u8> data,
              In<Value<T>> value, int threads, std::string simd) {
  require(salts.size() == 3 && offsets.size() && value.size() == 1, "the keys must share one value");
  const Words prints = words_for(head, head_y), chunks = words_for(body, body_y);
  const Strings keys{offsets.data(), data.data(), offsets.size() - 1, data.size()};
  const nb::gil_scoped_release unlocked;
  return add_strings(prints, head_y.data(), chunks, body_y.data(), salts.data(), keys, *value.data(), threads, simd);
}

// Runs task(first, stop) over the items below `count`, each of which takes about `nanoseconds`.
template <class Task> void in_steps(size_t count, double nanoseconds, int threads, const Task& task) {
  constexpr size_t STEP = 256;
  const nb::gil_scoped_release unlocked;
  parallel(threads_for(nanoseconds * count, threads), (count + STEP - 1) / STEP,
           [&](size_t i) { task(i * STEP, std::min(count, (i + 1) * STEP)); });
}

template <class Word, class T>
GS_CLONES void read_range(const Words w, const T* y, double scale, double floor, size_t first, size_t stop,
                          u64* keys, bool* found) {
  for (size_t i = first; i < stop; ++i) {
    found[i] = read_word<Word>(w, y, int(i / w.b2), u32(i % w.b2), scale, floor, keys[i]);
  }
}

template <class T>
void read_words(In<u64> descriptor, In<T> y, double scale, double floor, Out<u64> keys, Out<bool> found,
                int threads) {
  const Words w = words_for(descriptor, y);
  require(w.checks && keys.size() == WORD_TABLES * size_t(w.b2) && found.size() == keys.size(),
          "the outputs do not match the head");
  const auto read = w.lanes == 32 ? read_range<u32, T> : read_range<u64, T>;
  in_steps(keys.size(), 100, threads, [&](size_t first, size_t stop) {
    read(w, y.data(), scale, floor, first, stop, keys.data(), found.data());
  });
}

// Runs task(i) for some of the keys, with their cells fetched ahead.
template <class T, class Task>
GS_CLONES void visit_range(const Words w, const T* y, const u64* keys, size_t first, size_t stop, const Task task) {
  for (size_t i = first; i < stop; ++i) {
    for (int t = 0; t < WORD_TABLES && i + 2 < stop; ++t) {
      u64 word;
      u32 half;
      const u32 cell = w.lanes == 32 ? HeadTable<u32>(w, t).locate(keys + i + 2, half) : HeadTable<u64>(w, t).locate(keys + i + 2, word);
      for (int l = 0; l < w.lanes; l += 8) __builtin_prefetch(y + w.row(t, cell) + l);
    }
    task(i);
  }
}

template <class T, class Task> void each_key(const Words& w, const T* y, const In<u64>& keys, size_t outputs, int threads, const Task& task) {
  require(w.checks && keys.size() == outputs, "the outputs do not match the keys");
  in_steps(outputs, 100, threads, [&](size_t first, size_t stop) { visit_range(w, y, keys.data(), first, stop, task); });
}

template <class T>
void weigh_words(In<u64> descriptor, In<T> y, In<u64> keys, In<Value<T>> bias, Out<double> values,
                 Out<int> votes, int threads) {
  const Words w = words_for(descriptor, y);
  require(bias.size() == keys.size() && votes.size() == 2 * WORD_TABLES * keys.size(), "the outputs do not match the keys");
  each_key(w, y.data(), keys, values.size(), threads, [&](size_t i) __attribute__((always_inline)) {
    values.data()[i] = weigh_any(w, y.data(), keys.data() + i, bias.data()[i], votes.data() + i * 2 * WORD_TABLES);
  });
}

template <class T>
void amounts(In<u64> descriptor, In<T> y, In<double> evidence, double bits, In<u64> keys, size_t known, bool whole, Out<T> out, int threads) {
  const Peeling<T> peeling{words_for(descriptor, y), y.data(), evidence.data(), bits};
  each_key(peeling.w, y.data(), keys, out.size(), threads, [&](size_t i) __attribute__((always_inline)) {
    out.data()[i] = peeling.amount(keys.data() + i, i < known, whole);
  });
}

template <class T>
void holds(In<u64> descriptor, In<T> y, In<double> evidence, double bits, In<u64> keys, In<T> values, double floor, Out<bool> out, int threads) {
  const Peeling<T> peeling{words_for(descriptor, y), y.data(), evidence.data(), bits};
  each_key(peeling.w, y.data(), keys, std::min(values.size(), out.size()), threads, [&](size_t i) __attribute__((always_inline)) {
    out.data()[i] = peeling.holds(keys.data() + i, values.data()[i], floor);
  });
}

template <class T> void define_for(nb::module_& m) {
  define(m, "add_words", &add_words<T>);
  define(m, "add_text", &add_text<T>);
  define(m, "weigh_words", &weigh_words<T>);
  if constexpr (!std::is_same_v<T, float>) {
    define(m, "read_words", &read_words<T>);
    define(m, "amounts", &amounts<T>);
    define(m, "holds", &holds<T>);
  }
}

}  // namespace

void define_words(nb::module_& m) {
  define_for<double>(m);
  define_for<i64>(m);
  define_for<float>(m);
}

}  // namespace gs::bindings
