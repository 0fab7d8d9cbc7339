// The entry points that read word cells.
#include "../../lean/peeling.cuh"

#include "../common/bindings.h"
#include "speller.h"

namespace gs::bindings {
namespace {

using namespace cpu;

// Runs task(first, stop) over the items below `count`, each of which takes about `nanoseconds`.
template <class Task> void in_steps(size_t count, double nanoseconds, int threads, const Task& task) {
  constexpr size_t STEP = 256;
  const nb::gil_scoped_release unlocked;
  parallel(threads_for(nanoseconds * count, threads), (count + STEP - 1) / STEP,
           [&](size_t i) { task(i * STEP, std::min(count, (i + 1) * STEP)); });
}

template <class T>
GS_CLONES void read_range(const Words w, const T* y, double scale, double floor, size_t first, size_t stop,
                          u64* keys, bool* found) {
  for (size_t i = first; i < stop; ++i) found[i] = read_any(w, y, i, scale, floor, keys + i * w.key_limbs());
}

template <class T>
void read_words(In<u64> descriptor, In<T> y, double scale, double floor, Out<u64> keys, Out<bool> found,
                int threads) {
  const Words w = words_for(descriptor, y);
  require(w.checks && found.size() == WORD_TABLES * size_t(w.b2) && keys.size() == found.size() * w.key_limbs(),
          "the outputs do not match the head");
  in_steps(found.size(), 100, threads, [&](size_t first, size_t stop) {
    read_range(w, y.data(), scale, floor, first, stop, keys.data(), found.data());
  });
}

// Runs task(i) for some of the keys, with their cells fetched ahead.
template <class T, class Task>
GS_CLONES void visit_range(const Words w, const T* y, const u64* keys, size_t first, size_t stop, const Task task) {
  for (size_t i = first; i < stop; ++i) {
    for (int t = 0; t < WORD_TABLES && i + 2 < stop; ++t) {
      const u32 cell = with_head(w, [&](auto kind) GS_LAMBDA {
        typename decltype(kind)::Table::Part word[2];
        return GS_TABLE(kind)(w, t).locate(keys + (i + 2) * w.key_limbs(), word);
      });
      for (int l = 0; l < w.lanes; l += 8) __builtin_prefetch(y + w.row(t, cell) + l);
    }
    task(i);
  }
}

template <class T, class Task> void each_key(const Words& w, const T* y, const In<u64>& keys, size_t outputs, int threads, const Task& task) {
  require(w.checks && keys.size() == outputs * w.key_limbs(), "the outputs do not match the keys");
  in_steps(outputs, 100, threads, [&](size_t first, size_t stop) { visit_range(w, y, keys.data(), first, stop, task); });
}

template <class T>
void weigh_words(In<u64> descriptor, In<T> y, In<u64> keys, In<Value<T>> bias, Out<double> values,
                 Out<int> votes, int threads) {
  const Words w = words_for(descriptor, y);
  require(bias.size() == values.size() && votes.size() == 2 * WORD_TABLES * values.size(), "the outputs do not match the keys");
  each_key(w, y.data(), keys, values.size(), threads, [&](size_t i) GS_LAMBDA {
    values.data()[i] = weigh_any(w, y.data(), keys.data() + i * w.key_limbs(), bias.data()[i], 0.0, votes.data() + i * 2 * WORD_TABLES);
  });
}

// Changes `values` in place.
template <class T>
void revalue(In<u64> descriptor, In<T> y, In<double> evidence, double bits, double floor, bool whole, In<u64> keys, Out<T> values, int threads) {
  const Peeling<T> peeling{words_for(descriptor, y), y.data(), evidence.data(), bits, floor, whole};
  each_key(peeling.w, y.data(), keys, values.size(), threads, [&](size_t i) GS_LAMBDA {
    values.data()[i] = peeling.revalued(keys.data() + i * peeling.w.key_limbs(), values.data()[i]);
  });
}

// `chunks` has a place for each chunk of each key, and gets those of the keys that are `spelled`.
template <class T>
void spell_out(In<u64> descriptor, Out<T> y, In<u64> salts, In<u64> prints, In<T> values, size_t wanted, size_t budget, Out<u64> chunks,
               Out<bool> spelled) {
  require(salts.size() == 3 && values.size() == prints.size() && spelled.size() == prints.size(), "the outputs do not match the keys");
  Speller<T> speller(words_for(descriptor, y), y.data(), salts.data(), prints.data(), values.data(), prints.size());
  require(chunks.size() == speller.chunks(), "the outputs do not match the keys");
  const nb::gil_scoped_release unlocked;
  speller.run(wanted, budget, chunks.data(), spelled.data());
}

template <class T> void define_peeling_for(nb::module_& m) {
  define(m, "weigh_words", &weigh_words<T>);
  define(m, "read_words", &read_words<T>);
  define(m, "revalue", &revalue<T>);
  define(m, "spell_out", &spell_out<T>);
}

}  // namespace

void define_peeling(nb::module_& m) {
  define_peeling_for<double>(m);
  define_peeling_for<i64>(m);
  define(m, "weigh_words", &weigh_words<float>);  // otherwise float32 sketches are decoded in float64
}

}  // namespace gs::bindings
