// Lists the codewords that are likeliest for some noisy lanes, by ordered statistics (Fossorier and
// Lin, 1995): solve the checks on the least reliable lanes, and flip the weakest of the others.
#pragma once
#include <algorithm>
#include <queue>
#include <tuple>
#include <vector>

#include "../../lean/words.cuh"

namespace gs::cpu {

constexpr int MOST_CHECKS = 12;

// Sets of lanes to flip, likeliest first. Lanes are numbered from the weakest that no check solves.
class FlipSets {
 public:
  struct Set {
    int parent;  // an earlier set
    int lane;    // which this one adds to it
  };

  explicit FlipSets(int count) {
    // A lane's size grows about in proportion to its rank, and the checks have taken the first few.
    const auto cost = [](int lane) { return lane + 5; };
    using Offer = std::tuple<int, int, int>;  // cost, parent, lane
    std::priority_queue<Offer, std::vector<Offer>, std::greater<>> offers;
    offers.emplace(cost(0), 0, 0);
    sets_.push_back({0, 0});  // the empty set
    while (int(sets_.size()) < count) {
      const auto [total, parent, lane] = offers.top();
      offers.pop();
      offers.emplace(total - cost(lane) + cost(lane + 1), parent, lane + 1);
      offers.emplace(total + cost(lane + 1), int(sets_.size()), lane + 1);
      sets_.push_back({parent, lane});
      lanes_ = std::max(lanes_, lane + 1);
    }
  }

  int size() const { return int(sets_.size()); }
  int lanes() const { return lanes_; }
  const Set& operator[](int i) const { return sets_[i]; }

 private:
  std::vector<Set> sets_;
  int lanes_ = 0;
};

// The checks of a code whose words are zero from lane `length` on. Each is a set of lanes.
struct ParityChecks {
  int length = 0;
  int count = 0;
  u64 lanes[MOST_CHECKS] = {};

  ParityChecks(const Words& words, int length, int count) : length(length), count(count) {
    for (int check = 0; check < count; ++check) {
      for (int lane = 0; lane < length; ++lane) {
        lanes[check] |= (words.columns[lane] >> check & 1) << lane;
      }
    }
  }
};

// A code's checks, rewritten so that each solves one of the weakest of these `LANES` lanes.
template <int LANES>
class OrderedCode {
 public:
  GS_INLINE OrderedCode(const ParityChecks& checks, const float* lanes) : checks_(checks) {
    int order[LANES];
    rank(lanes, order);
    int solved = 0;
    for (int i = 0; i < checks_.length; ++i) {
      if (solved < checks_.count && solve(solved, order[i])) {
        ++solved;
      } else {
        free_[free_count_++] = order[i];
      }
    }
  }

  // The codeword that has these signs on all the lanes that no check solves.
  GS_INLINE u64 completed(u64 signs) const {
    signs &= ~u64(0) >> (64 - checks_.length);
    u64 flips = 0;
    for (int check = 0; check < checks_.count; ++check) {
      flips |= u64(__builtin_parityll(signs & checks_.lanes[check])) << solves_[check];
    }
    return signs ^ flips;
  }

  // For each set, `linear` of the codeword that flips those lanes.
  template <class Linear>
  GS_INLINE void differences(const FlipSets& sets, const Linear& linear, u64* out) const {
    u64 of_lane[LANES] = {};
    for (int i = 0; i < std::min(sets.lanes(), free_count_); ++i) {
      of_lane[i] = linear(completed(u64(1) << free_[i]));
    }
    out[0] = 0;
    for (int i = 1; i < sets.size(); ++i) out[i] = out[sets[i].parent] ^ of_lane[sets[i].lane];
  }

 private:
  // Puts the code's lanes first in `order`, the weakest first.
  GS_INLINE void rank(const float* lanes, int* order) const {
    int sizes[LANES];  // with the lane's number in the low bits, so that no two are equal
    for (int lane = 0; lane < LANES; ++lane) {
      const u32 size = lane < checks_.length ? bits_as<u32>(lanes[lane]) : ~0u;
      sizes[lane] = int(size & 0x7FFFFFC0u) | lane;
    }
    int ranks[LANES] = {};
    for (int other = 0; other < LANES; ++other) {
      GS_WIDE_LOOP
      for (int lane = 0; lane < LANES; ++lane) ranks[lane] += sizes[other] < sizes[lane];
    }
    for (int lane = 0; lane < LANES; ++lane) order[ranks[lane]] = lane;
  }

  // One step of Gauss-Jordan elimination. Fails if the lane depends on those already solved.
  GS_INLINE bool solve(int check, int lane) {
    u64* rows = checks_.lanes;
    int found = check;
    while (found < checks_.count && !(rows[found] >> lane & 1)) ++found;
    if (found == checks_.count) return false;
    const u64 pivot = rows[found];
    rows[found] = rows[check];
    for (int row = 0; row < MOST_CHECKS; ++row) rows[row] ^= pivot & (0 - (rows[row] >> lane & 1));
    rows[check] = pivot;
    solves_[check] = lane;
    return true;
  }

  ParityChecks checks_;
  int solves_[MOST_CHECKS] = {};
  int free_[LANES];  // the other lanes, the weakest first
  int free_count_ = 0;
};

}  // namespace gs::cpu
