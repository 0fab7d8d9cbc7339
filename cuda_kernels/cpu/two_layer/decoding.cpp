// The entry points that read y.
#include "../common/bindings.h"
#include "read.h"
#include "scan.h"

namespace gs::bindings {
namespace {

// `y` is any block's (tables, cells, lanes).
template <class T> size_t survey(In<T> y, double floor, Out<double> peaks, int threads) {
  require(y.ndim() == 3 && peaks.size() == y.shape(0), "peaks must have one place for each table");
  const nb::gil_scoped_release unlocked;
  const int lanes = int(y.shape(2));
  const auto table = lanes == 1 ? cpu::survey_table<1, T> : lanes == 8 ? cpu::survey_table<8, T> : cpu::survey_table<0, T>;
  std::atomic<size_t> empty{0};
  cpu::parallel(cpu::threads_for(0.25 * y.size(), threads), y.shape(0), [&](size_t t) {
    empty += table(y.data() + t * y.shape(1) * lanes, u32(y.shape(1)), lanes, floor, peaks.data()[t]);
  });
  return empty;
}

template <class T>
void gather_sums(In<u64> descriptor, In<T> y, double scale, Out<float> sums, int threads) {
  const Stage s = stage_for(descriptor, y);
  require(sums.size() == size_t(s.d1) * s.scan_tables * s.b2, "sums do not match the stage");
  const nb::gil_scoped_release unlocked;
  cpu::gather_sums(s, y.data(), scale, sums.data(), threads);
}

void heavy_buckets(In<u64> descriptor, In<float> sums, u32 start, u32 stop, Out<u64> ranks,
                   int threads) {
  const Stage s(descriptor.data());
  require(sums.size() == size_t(s.d1) * s.scan_tables * s.b2 && ranks.size() >= size_t(s.d1),
          "sums or ranks do not match the stage");
  const nb::gil_scoped_release unlocked;
  cpu::heavy_buckets(s, sums.data(), start, stop, ranks.data(), ranks.size() / s.d1, threads);
}

template <class T>
void decode_buckets(In<u64> descriptor, In<T> y, double scale, double floor, In<u64> ranks,
                    size_t start, size_t stop, Out<u8> messages, Out<bool> decoded, int threads) {
  const Stage s = stage_for(descriptor, y);
  require(stop <= ranks.size() && ranks.size() % s.d1 == 0 && decoded.size() == ranks.size() &&
              messages.size() == ranks.size() * s.blocks * s.symbols,
          "the outputs do not match the ranks");
  const nb::gil_scoped_release unlocked;
  cpu::decode_buckets(s, y.data(), scale, floor, ranks.data(), ranks.size() / s.d1, start, stop,
                      messages.data(), decoded.data(), threads);
}

template <class T>
void estimate(In<u64> descriptor, In<T> y, In<u64> keys, In<Value<T>> bias, Out<double> medians,
              Out<int> votes, int threads) {
  const Stage s = stage_for(descriptor, y);
  const size_t count = medians.size();
  require(keys.size() == count * s.key_limbs() && bias.size() == count && votes.size() == 2 * count,
          "the outputs do not match the keys");
  const nb::gil_scoped_release unlocked;
  cpu::estimate(s, y.data(), keys.data(), bias.data(), count, medians.data(),
                reinterpret_cast<Votes*>(votes.data()), threads);
}

template <class T> void define_decoding_for(nb::module_& m) {
  define(m, "survey", &survey<T>);
  define(m, "gather_sums", &gather_sums<T>);
  define(m, "decode_buckets", &decode_buckets<T>);
  define(m, "estimate", &estimate<T>);
}

}  // namespace

void define_decoding(nb::module_& m) {
  define_decoding_for<double>(m);
  define_decoding_for<i64>(m);
  define(m, "estimate", &estimate<float>);  // otherwise float32 sketches are decoded in float64
  define(m, "heavy_buckets", &heavy_buckets);
}

}  // namespace gs::bindings
