// The entry points that run the first layer alone: keys' places, and the audit's search for keys
// whose places are wanted. gpu_sparse/audit/_two_layer/tries.py drives it.
#include <functional>

#include "../common/bindings.h"
#include "places.h"

namespace gs::bindings {
namespace {

using namespace cpu;

// `places` is (count, d1).
void places_of(In<u64> descriptor, In<u64> keys, Out<u32> places, int threads) {
  const Stage s(descriptor.data());
  const size_t count = places.size() / s.d1;
  require(keys.size() == count * s.key_limbs(), "the places do not match the keys");
  const nb::gil_scoped_release unlocked;
  parallel(threads_for(5.0 * places.size(), threads), (count + STRETCH - 1) / STRETCH, [&](size_t task) {
    const size_t start = task * STRETCH, part = std::min(STRETCH, count - start);
    u64 rests[MOST_KEY_LIMBS][STRETCH];
    u32 found[STRETCH];
    for (int r = 0; r < s.d1; ++r) {
      find_places(s, r, keys.data() + start * s.key_limbs(), int(part), found, rests);
      for (size_t i = 0; i < part; ++i) places.data()[(start + i) * s.d1 + r] = found[i];
    }
  });
}

struct Search {
  Stage s;
  const signed char* worth;  // (d1, width), by a bucket's low bits
  u32 width;
  const u64* aims;  // a repetition in the high half, and a bucket in the low
  size_t aim_count;
  u64 largest;
};

template <int WIDTH> GS_INLINE void decrypt_all(const u64* __restrict salts, u64* __restrict tries) {
  for (size_t i = 0; i < STRETCH; ++i) tries[i] = Speck<WIDTH>::decrypt(tries[i] >> (64 - 2 * WIDTH), salts);
}

// Stretch number `number` of the tries. Only a key's lowest limb varies. With aims, every key of a
// stretch falls in one wanted bucket, by running the first layer backwards.
GS_CLONES void draw(const Search& search, u64 number, u64* __restrict tries) {
  const Stage s = search.s;
  for (size_t i = 0; i < STRETCH; ++i) tries[i] = mix64((number * STRETCH + i) * GOLDEN);
  if (!search.aim_count) {
    const u64 mask = ~0ull >> __builtin_clzll(search.largest | 1), largest = search.largest;
    for (size_t i = 0; i < STRETCH; ++i) tries[i] &= (tries[i] & mask) > largest ? mask >> 1 : mask;
    return;
  }
  const u64 aim = search.aims[number % search.aim_count], r = aim >> 32;
  for (size_t i = 0; i < STRETCH; ++i) tries[i] = aim << (64 - s.bucket_bits) | tries[i] >> s.bucket_bits;
  if (s.placing == SPECK) {
    const u64* salts = s.first_salts + SPECK_SALTS * r;
    if (s.key_bits == 32) return decrypt_all<16>(salts, tries);
    return s.key_bits == 48 ? decrypt_all<24>(salts, tries) : decrypt_all<32>(salts, tries);
  }
  for (int w = 0; w < s.key_limbs(); ++w) {
    for (size_t i = 0; i < STRETCH; ++i) tries[i] = unmix64(tries[i]);
  }
  const u64 salt = s.first_salts[3 * r];
  for (size_t i = 0; i < STRETCH; ++i) tries[i] ^= salt;
}

using Found = std::vector<std::pair<int, u64>>;  // scores with their keys

void keep_best(Found& found, size_t count) {
  std::sort(found.begin(), found.end(), std::greater<>());
  found.erase(std::unique(found.begin(), found.end()), found.end());
  found.resize(std::min(found.size(), count));
}

// A repetition at a time for many stretches, so that its row of `worth` stays in cache.
constexpr size_t STRETCHES = 64;

GS_CLONES void score(const Search& search, const u64* keys, size_t stretches, int* __restrict scores) {
  const int limbs = search.s.key_limbs();
  const u32 low = search.width - 1;
  u64 rests[MOST_KEY_LIMBS][STRETCH];
  u32 places[STRETCH];
  for (int r = 0; r < search.s.d1; ++r) {
    const signed char* row = search.worth + size_t(r) * search.width;
    for (size_t at = 0; at < stretches * STRETCH; at += STRETCH) {
      find_places(search.s, r, keys + at * limbs, STRETCH, places, rests);
      signed char hits[STRETCH];
      for (size_t i = 0; i < STRETCH; ++i) hits[i] = row[places[i] & low];
      for (size_t i = 0; i < STRETCH; ++i) scores[at + i] += places[i] >> 31 ? -hits[i] : hits[i];
    }
  }
}

// Fills `best` with the tries of largest |sum of signed worth|, and returns how many there are.
size_t search_keys(In<u64> descriptor, In<signed char> worth, In<u64> aims, u64 largest, u64 first,
                   size_t stretches, Out<u64> best, int threads) {
  const Stage s(descriptor.data());
  const Search search{s, worth.data(), u32(worth.size() / s.d1), aims.data(), aims.size(), largest};
  require(search.width && !(search.width & (search.width - 1)), "a row of worth must be a power of two");
  for (size_t i = 0; i < aims.size(); ++i) require(int(aims.data()[i] >> 32) < s.d1, "no such repetition");
  const nb::gil_scoped_release unlocked;
  std::vector<Found> found(std::clamp<size_t>(stretches / 8, 1, threads));
  parallel(threads, found.size(), [&](size_t task) {
    const size_t stop = stretches * (task + 1) / found.size(), limbs = s.key_limbs();
    std::vector<u64> tries(STRETCHES * STRETCH), wide(limbs > 1 ? tries.size() * limbs : 0);
    std::pair<int, u64> bar{1, 0};
    for (size_t start = stretches * task / found.size(); start < stop; start += STRETCHES) {
      const size_t part = std::min(STRETCHES, stop - start);
      int scores[STRETCHES * STRETCH] = {};
      for (size_t i = 0; i < part; ++i) draw(search, first + start + i, &tries[i * STRETCH]);
      for (size_t i = 0; limbs > 1 && i < tries.size(); ++i) wide[i * limbs] = tries[i];
      score(search, limbs > 1 ? wide.data() : tries.data(), part, scores);
      for (size_t i = 0; i < part * STRETCH; ++i) {
        const std::pair<int, u64> entry{std::abs(scores[i]), tries[i]};
        if (entry.first >= bar.first && entry >= bar) found[task].push_back(entry);
      }
      if (found[task].size() > 2 * best.size()) {
        keep_best(found[task], best.size());
        if (found[task].size() == best.size()) bar = found[task].back();
      }
    }
  });
  for (size_t i = 1; i < found.size(); ++i) found[0].insert(found[0].end(), found[i].begin(), found[i].end());
  keep_best(found[0], best.size());
  for (size_t i = 0; i < found[0].size(); ++i) best.data()[i] = found[0][i].second;
  return found[0].size();
}

// Fills `kept` with tries whose bucket is at least `least` in every repetition, and returns how many there are.
size_t sieve_keys(In<u64> descriptor, u32 least, u64 largest, u64 first, size_t stretches, Out<u64> kept, int threads) {
  const Search search{Stage(descriptor.data()), nullptr, 0, nullptr, 0, largest};
  const nb::gil_scoped_release unlocked;
  std::vector<std::vector<u64>> found((stretches + STRETCHES - 1) / STRETCHES);
  parallel(threads, found.size(), [&](size_t task) {
    const size_t start = task * STRETCHES, part = std::min(STRETCHES, stretches - start), limbs = search.s.key_limbs();
    u64 tries[STRETCHES * STRETCH], wide[STRETCH * MOST_KEY_LIMBS] = {}, rests[MOST_KEY_LIMBS][STRETCH];
    u32 places[STRETCH];
    for (size_t i = 0; i < part; ++i) draw(search, first + start + i, tries + i * STRETCH);
    size_t count = part * STRETCH;
    for (int r = 0; r < search.s.d1; ++r) {
      size_t left = 0;
      for (size_t at = 0; at < count; at += STRETCH) {
        const size_t some = std::min(STRETCH, count - at);
        for (size_t i = 0; limbs > 1 && i < some; ++i) wide[i * limbs] = tries[at + i];
        find_places(search.s, r, limbs > 1 ? wide : tries + at, int(some), places, rests);
        for (size_t i = 0; i < some; ++i) tries[left] = tries[at + i], left += (places[i] & 0x7FFFFFFF) >= least;
      }
      count = left;
    }
    found[task].assign(tries, tries + count);
  });
  size_t count = 0;
  for (const auto& part : found) {
    for (size_t i = 0; i < part.size() && count < kept.size(); ++i) kept.data()[count++] = part[i];
  }
  return count;
}

}  // namespace

void define_search(nb::module_& m) {
  define(m, "places", &places_of);
  define(m, "sieve_keys", &sieve_keys);
  define(m, "search_keys", &search_keys);
}

}  // namespace gs::bindings
