// The entry points for cells that hold a whole word.
#include <nanobind/stl/string.h>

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
    for (size_t i = 0; i < part; ++i) cells[i] = table.locate(run.keys + (start + i) * Table::KEY_WORDS, patterns[i]);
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
  const Batch<Value<T>> batch(run, Table::KEY_WORDS, WORD_TABLES, repeats, grid, threads);
  parallel(threads_for(30.0 * run.count, threads), WORD_TABLES, [&](size_t t) {
    for (const auto& part : batch.runs) add_table<Table>(w, int(t), y, part);
  });
  return std::max<size_t>(1, batch.adds);
}

template <class T>
size_t add_words(In<u64> descriptor, Out<T> y, In<u64> keys, In<Value<T>> values, bool repeats, double grid, int threads,
               std::string simd) {
  const Words w = words_for(descriptor, y);
  require(keys.ndim() == 2 && int(keys.shape(1)) == w.key_words(), "keys have the wrong width");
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

template <class T> GS_CLONES size_t survey_table(const Words w, int t, const T* y, double floor, double& peak) {
  size_t empty = 0;
  peak = 0;
  for (u32 cell = 0; cell < w.b2; ++cell) {
    const double size = wide_size(y + w.row(t, cell), w.lanes);
    peak = greater(peak, size);
    empty += size <= floor;
  }
  return empty;
}

template <class T> size_t survey_words(In<u64> descriptor, In<T> y, double floor, Out<double> peaks, int threads) {
  const Words w = words_for(descriptor, y);
  require(peaks.size() == WORD_TABLES, "peaks must have one place for each table");
  const nb::gil_scoped_release unlocked;
  std::atomic<size_t> empty{0};
  parallel(threads_for(0.25 * y.size(), threads), WORD_TABLES,
           [&](size_t t) { empty += survey_table(w, int(t), y.data(), floor, peaks.data()[t]); });
  return empty;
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

template <class Word, class T>
GS_CLONES void weigh_range(const Words w, const T* y, const u64* keys, const Value<T>* bias, size_t first,
                           size_t stop, double* values, int* votes) {
  for (size_t i = first; i < stop; ++i) {
    for (int t = 0; t < WORD_TABLES && i + 2 < stop; ++t) {
      Word pattern;
      const T* cell = y + w.row(t, HeadTable<Word>(w, t).locate(keys + i + 2, pattern));
      for (int l = 0; l < w.lanes; l += 8) __builtin_prefetch(cell + l);
    }
    values[i] = weigh_key<Word>(w, y, keys + i, bias[i], votes + i * 2 * WORD_TABLES);
  }
}

template <class T>
void weigh_words(In<u64> descriptor, In<T> y, In<u64> keys, In<Value<T>> bias, Out<double> values,
                 Out<int> votes, int threads) {
  const Words w = words_for(descriptor, y);
  const size_t count = values.size();
  require(w.checks && keys.size() == count && bias.size() == count && votes.size() == 2 * WORD_TABLES * count,
          "the outputs do not match the keys");
  const auto weigh = w.lanes == 32 ? weigh_range<u32, T> : weigh_range<u64, T>;
  in_steps(count, 100, threads, [&](size_t first, size_t stop) {
    weigh(w, y.data(), keys.data(), bias.data(), first, stop, values.data(), votes.data());
  });
}

template <class T> void define_for(nb::module_& m) {
  define(m, "add_words", &add_words<T>);
  define(m, "add_text", &add_text<T>);
  define(m, "weigh_words", &weigh_words<T>);
  if constexpr (!std::is_same_v<T, float>) {
    define(m, "survey_words", &survey_words<T>);
    define(m, "read_words", &read_words<T>);
  }
}

}  // namespace

void define_words(nb::module_& m) {
  define_for<double>(m);
  define_for<i64>(m);
  define_for<float>(m);
}

}  // namespace gs::bindings
