// Soft list decoding of the head, for the keys that peeling leaves. It lists several codewords for
// each cell, scores each one's key on all three of its cells, and subtracts keys in proportion to
// their probability. Threads only read the cells, so their number changes no result.
#include <optional>
#include <unordered_set>

#include "../common/bindings.h"
#include "../common/parallel.h"
#include "ordered_statistics.h"
#include "soft_cells.h"

namespace gs::bindings {
namespace {

using namespace cpu;

// Evidence is the natural logarithm of a likelihood ratio. These are beside that of even odds.
constexpr double TO_PROPOSE = -4, TO_RETAIN = -8, TO_LIST = 10;

constexpr int SHORT_LIST = 4;      // codewords of each sign for a cell, at first
constexpr int HIGH_LIMBS = 48;     // tried with each low limb of a wide key, in a long list
constexpr int MOST_PASSES = 64;    // with one size of list
constexpr double PROGRESS = 1.01;  // a pass must multiply the likely keys by more than this
constexpr double ENOUGH = 1.1;     // times k keys, beyond which no long list is tried
constexpr float CHANGED = 0.15f;   // of its energy, for a cell to be searched again
constexpr float SCREEN = 1.5f;     // standard deviations of support in the other two cells

// Shares of a cell's energy that the second half of a wide word must explain: the likeliest, for
// the others to be tried at all; and any, to be scored. A perfect fit explains a half.
constexpr float PROMISING_HALF = 0.24f, GOOD_HALF = 0.275f;

template <class Table>
constexpr int LONG_LIST = 3 * Table::LANES / 2;

template <class Table>
struct Key {
  u64 limbs[Table::KEY_LIMBS] = {};

  u64 label() const {
    return Table::KEY_LIMBS == 1 ? limbs[0] : limbs[0] ^ mix64(limbs[Table::KEY_LIMBS - 1]);
  }
};

// The best key that a cell's list has given so far.
template <class Table>
struct Proposal {
  Key<Table> key;
  double ratio = 0;  // see `Fit`; 0 if there is none
};

template <class Table>
struct Guess {
  Key<Table> key;
  Footprint<Table> footprint;
  bool known = false;  // peeling found it, and subtracted a value that is not counted here
  double subtracted = 0;
  double value = 0;
  double odds = 0;  // their logarithm, that it is in x
};

// Lists the codewords of one cell at a time.
template <class Table>
class Searcher {
 public:
  using Part = typename Table::Part;
  static constexpr bool WIDE = Table::PARTS == 2;
  static constexpr int BITS = 8 * sizeof(Part);

  Searcher(const Words& words, const SoftCells<Table>& cells, int list_size, double least_ratio)
      : tables_{Table(words, 0), Table(words, 1), Table(words, 2)},
        cells_(cells),
        checks_(words, BITS, words.checks),
        high_checks_(high_checks(words)),
        sets_(list_size),
        high_sets_(list_size > SHORT_LIST ? HIGH_LIMBS : SHORT_LIST),
        least_ratio_(least_ratio) {}

  GS_INLINE Proposal<Table> best_in(u32 cell) const {
    const Table& table = tables_[cell / tables_[0].b2];
    const u32 place = cell % table.b2;
    const float* lanes = cells_.lanes(cell);
    const auto message_of = [&](u64 word) GS_LAMBDA { return u64(table.message_of(Part(word))); };
    const auto high_limb_of = [&](u64 word) GS_LAMBDA {
      return high_checks_.count ? message_of(word) : word;
    };

    const OrderedCode<BITS> code(checks_, lanes);
    u64 differences[LONG_LIST<Table>];
    code.differences(sets_, message_of, differences);
    std::optional<OrderedCode<BITS>> high_code;
    u64 high_differences[HIGH_LIMBS];
    u64 high_signs = 0;
    if constexpr (WIDE) {
      high_code.emplace(high_checks_, lanes + BITS);
      high_code->differences(high_sets_, high_limb_of, high_differences);
      high_signs = signs_of(lanes + BITS);
    }

    Proposal<Table> best;
    const u64 signs = signs_of(lanes);
    const u64 lowest = ((u64(place) << 32) + table.b2 - 1) / table.b2 << (BITS - 32);
    for (const bool negative : {false, true}) {
      const u64 opposite = 0 - u64(negative);
      const u64 likeliest = message_of(code.completed(signs ^ opposite));
      for (int i = 0; i < sets_.size(); ++i) {
        const u64 message = likeliest ^ differences[i];
        const u64 mixed = lowest + ((message * UNGOLDEN - lowest) & table.mask);
        if ((mixed >> (BITS - 32)) * table.b2 >> 32 != place) continue;
        Part word[Table::PARTS] = {table.encode(Part(message))};
        if constexpr (WIDE) {
          const u64 cover = Table::cover(mixed);
          const u64 first = high_limb_of(high_code->completed(high_signs ^ opposite ^ cover));
          for (int j = 0; j < high_sets_.size(); ++j) {
            const u64 high = first ^ high_differences[j];
            word[1] = (high_checks_.count ? table.encode(high) : high) ^ cover;
            const float half = cells_.correlation(cell, 1, word[1]);
            const float share = half * half / (BITS * cells_.energy(cell));
            if (j == 0 && share < PROMISING_HALF) break;
            if (share < GOOD_HALF) continue;
            const u64 low = unmix64(mixed) ^ mix64(high + table.salt);
            consider({{low, high}}, cell, word, negative, best);
          }
        } else if constexpr (BITS == 32) {
          consider({{unhash_bucket(u32(mixed), table.salt)}}, cell, word, negative, best);
        } else {
          consider({{unmix64(mixed) ^ table.salt}}, cell, word, negative, best);
        }
      }
    }
    return best;
  }

 private:
  // A wide key's high limb fills only the first lanes of its half, with checks if they fit.
  static ParityChecks high_checks(const Words& words) {
    const int checks = WIDE && words.key_bits + words.checks <= 128 ? words.checks : 0;
    return ParityChecks(words, WIDE ? words.key_bits - 64 + checks : 0, checks);
  }

  GS_INLINE static u64 signs_of(const float* lanes) {
    Part signs = 0;
    GS_WIDE_LOOP
    for (Part lane = 0; lane < BITS; ++lane) signs |= Part(lanes[lane] < 0) << lane;
    return signs;
  }

  // Screens a key by its other two cells, and then scores it on all three.
  GS_INLINE void consider(const Key<Table>& key, u32 cell, const Part* word, bool negative,
                          Proposal<Table>& best) const {
    const u32 b2 = tables_[0].b2;
    const u32 own = (cell >= b2) + (cell >= 2 * b2);
    u32 cells[WORD_TABLES] = {cell};
    float correlations[WORD_TABLES];
    float support = 0, variance = 0;
    for (u32 step = 1; step < WORD_TABLES; ++step) {
      const u32 t = (own + step) % WORD_TABLES;
      Part other[Table::PARTS];
      cells[step] = t * b2 + tables_[t].locate(key.limbs, other);
      correlations[step] = cells_.correlation(cells[step], other);
      const float precision = cells_.precision(cells[step]);
      support += correlations[step] * precision;
      variance += Table::LANES * precision;
    }
    if ((negative ? -support : support) * std::abs(support) < SCREEN * SCREEN * variance) return;
    correlations[0] = cells_.correlation(cell, word);
    const double ratio = cells_.fit(cells, correlations, 0).ratio;
    if (ratio > std::max(best.ratio, least_ratio_)) best = {key, ratio};
  }

  const Table tables_[WORD_TABLES];
  const SoftCells<Table>& cells_;
  const ParityChecks checks_, high_checks_;
  const FlipSets sets_, high_sets_;
  const double least_ratio_;
};

template <class Table>
GS_CLONES void search_cells(const Searcher<Table>& searcher, const u32* cells, size_t count,
                            Proposal<Table>* proposals) {
  for (size_t i = 0; i < count; ++i) proposals[i] = searcher.best_in(cells[i]);
}

// Weighs each guess afresh, in turn, and leaves its value times its probability subtracted.
template <class Table>
GS_CLONES void sweep(SoftCells<Table>& cells, std::vector<Guess<Table>>& guesses, double even) {
  for (Guess<Table>& guess : guesses) {
    const Footprint<Table>& at = guess.footprint;
    float correlations[WORD_TABLES];
    for (int t = 0; t < WORD_TABLES; ++t) {
      correlations[t] = cells.correlation(at.cells[t], at.words[t]);
    }
    const Fit fit = cells.fit(at.cells, correlations, guess.subtracted);
    guess.value = guess.subtracted + fit.change;
    double probability = 1;
    if (!guess.known) {
      guess.odds = cells.evidence(fit.ratio) - even;
      probability = 1 / (1 + std::exp(-guess.odds));
    }
    const float amount = float(guess.value * probability - guess.subtracted);
    for (int t = 0; t < WORD_TABLES; ++t) cells.subtract(at.cells[t], at.words[t], amount);
    guess.subtracted += amount;
  }
}

template <class Table>
class SoftDecoder {
 public:
  template <class T>
  SoftDecoder(const Words& words, const T* y, double scale, int threads)
      : words_(words),
        cells_(y, WORD_TABLES * size_t(words.b2), scale),
        threads_(threads),
        even_(words.key_bits * std::log(2.0) - std::log(double(words.b2)) + 1) {}

  void add(const Key<Table>& key, bool known) {
    if (!labels_.insert(key.label()).second && !known) return;
    Guess<Table> guess{key, {}, known};
    for (int t = 0; t < WORD_TABLES; ++t) {
      const u32 place = Table(words_, t).locate(key.limbs, guess.footprint.words[t]);
      guess.footprint.cells[t] = t * words_.b2 + place;
    }
    guesses_.push_back(guess);
  }

  // Searches with short lists, and then with long ones unless there are enough keys.
  void run(size_t k) {
    reweigh();
    search(SHORT_LIST);
    if (count_past(TO_LIST) < ENOUGH * k) search(LONG_LIST<Table>);
    reweigh();
  }

  // The known keys in their order, and then the others that are sure enough to list.
  template <class Visit>
  void each_listed(const Visit& visit) const {
    for (const Guess<Table>& guess : guesses_) {
      if (guess.known || guess.odds > TO_LIST) visit(guess.key, guess.value);
    }
  }

 private:
  size_t count_past(double odds) const {
    const auto passes = [&](const Guess<Table>& guess) { return guess.known || guess.odds > odds; };
    return std::count_if(guesses_.begin(), guesses_.end(), passes);
  }

  void search(int list_size) {
    searched_at_.assign(cells_.size(), 0);
    for (int pass = 0; pass < MOST_PASSES; ++pass) {
      const size_t before = count_past(0);
      propose(list_size);
      reweigh();
      if (count_past(0) <= PROGRESS * before) return;
    }
  }

  // Adds the best key of each cell that has changed since it was searched, the likeliest first.
  void propose(int list_size) {
    std::vector<u32> changed;
    for (u32 cell = 0; cell < cells_.size(); ++cell) {
      const float energy = cells_.energy(cell);
      if (!cells_.is_empty(cell) && std::abs(energy - searched_at_[cell]) > CHANGED * energy) {
        changed.push_back(cell);
        searched_at_[cell] = energy;
      }
    }
    const Searcher<Table> searcher(words_, cells_, list_size, cells_.ratio_for(even_ + TO_PROPOSE));
    std::vector<Proposal<Table>> proposals(changed.size());
    constexpr size_t STEP = 64;
    const double nanoseconds = changed.size() * Table::LANES * (10.0 + list_size);
    parallel(threads_for(nanoseconds, threads_), (changed.size() + STEP - 1) / STEP, [&](size_t i) {
      const size_t first = i * STEP;
      search_cells(searcher, &changed[first], std::min(STEP, changed.size() - first),
                   &proposals[first]);
    });
    const auto is_none = [](const Proposal<Table>& proposal) { return !proposal.ratio; };
    proposals.erase(std::remove_if(proposals.begin(), proposals.end(), is_none), proposals.end());
    std::stable_sort(proposals.begin(), proposals.end(),
                     [](const auto& a, const auto& b) { return a.ratio > b.ratio; });
    for (const Proposal<Table>& proposal : proposals) add(proposal.key, false);
  }

  // Sweeps, and forgets the guesses that have become unlikely. Next to nothing of those is gone.
  void reweigh() {
    for (int i = 0; i < 2; ++i) {
      sweep(cells_, guesses_, even_);
      cells_.measure_noise();
    }
    size_t kept = 0;
    for (const Guess<Table>& guess : guesses_) {
      if (guess.known || guess.odds > TO_RETAIN) {
        guesses_[kept++] = guess;
      } else {
        labels_.erase(guess.key.label());
      }
    }
    guesses_.resize(kept);
  }

  const Words words_;
  SoftCells<Table> cells_;
  const int threads_;
  const double even_;  // the evidence at which a key is as likely to be there as not
  std::vector<Guess<Table>> guesses_;
  std::unordered_set<u64> labels_;
  std::vector<float> searched_at_;  // each cell's energy when it was last searched
};

// The limbs of the `known` keys and of new ones, and what the residual `y` holds of each.
// `scale` brings the largest lanes near 1, and the values are in those units.
template <class T>
nb::tuple decode_softly(In<u64> descriptor, In<T> y, In<u64> known, double scale, size_t k,
                        int threads) {
  const Words words = words_for(descriptor, y);
  require(words.checks && words.checks <= MOST_CHECKS && known.size() % words.key_limbs() == 0,
          "the keys do not match the head");
  std::vector<u64> limbs;
  std::vector<double> values;
  with_head(words, [&](auto kind) {
    using Table = GS_TABLE(kind);
    const nb::gil_scoped_release unlocked;
    SoftDecoder<Table> decoder(words, y.data(), scale, threads);
    for (size_t first = 0; first < known.size(); first += Table::KEY_LIMBS) {
      Key<Table> key;
      std::copy_n(known.data() + first, Table::KEY_LIMBS, key.limbs);
      decoder.add(key, true);
    }
    decoder.run(k);
    decoder.each_listed([&](const Key<Table>& key, double value) {
      limbs.insert(limbs.end(), key.limbs, key.limbs + Table::KEY_LIMBS);
      values.push_back(value);
    });
    return 0;
  });
  return nb::make_tuple(nb::bytes(limbs.data(), limbs.size() * sizeof(u64)),
                        nb::bytes(values.data(), values.size() * sizeof(double)));
}

}  // namespace

void define_soft(nb::module_& m) {
  define(m, "decode_softly", &decode_softly<double>);
  define(m, "decode_softly", &decode_softly<i64>);
}

}  // namespace gs::bindings
