// The head's residual in single precision, and the likelihood that a key is in it.
#pragma once
#include <algorithm>
#include <cmath>
#include <cstring>
#include <vector>

#include "../../lean/words.cuh"

namespace gs::cpu {

// A key's cell and word in each table.
template <class Table>
struct Footprint {
  u32 cells[WORD_TABLES];  // counted across the tables
  typename Table::Part words[WORD_TABLES][Table::PARTS];
};

// What three cells say of a key.
struct Fit {
  double change;  // to what has been subtracted of it
  double ratio;   // the product of the cells' energies without the key, over that with it
};

template <class Table>
class SoftCells {
 public:
  static constexpr int LANES = Table::LANES;
  using Part = typename Table::Part;

  template <class T>
  SoftCells(const T* y, size_t cells, double scale) : lanes_(cells * LANES), energies_(cells) {
    for (int byte = 0; byte < 256; ++byte) {
      for (int bit = 0; bit < 8; ++bit) signs_[byte][bit] = byte >> bit & 1 ? -1.0f : 1.0f;
    }
    for (size_t row = 0; row < lanes_.size(); ++row) {
      const double lane = double(y[row]) * scale;
      lanes_[row] = std::abs(lane) < NOTHING ? 0.0f : float(lane);
    }
    const Part any_word[Table::PARTS] = {};
    for (size_t cell = 0; cell < cells; ++cell) subtract(u32(cell), any_word, 0);
    measure_noise();
  }

  size_t size() const { return energies_.size(); }
  GS_INLINE const float* lanes(u32 cell) const { return &lanes_[size_t(cell) * LANES]; }
  GS_INLINE float energy(u32 cell) const { return energies_[cell]; }
  GS_INLINE bool is_empty(u32 cell) const { return energies_[cell] < LEAST_ENERGY; }

  // The inverse of the variance of a cell's lanes, if it holds nothing but noise.
  GS_INLINE float precision(u32 cell) const {
    return (LANES + PRIOR_LANES) / (energies_[cell] + prior_energy_);
  }

  // Sets the prior on each cell's noise from the median cell.
  void measure_noise() {
    std::vector<float> sorted = energies_;
    const auto median = sorted.begin() + sorted.size() / 2;
    std::nth_element(sorted.begin(), median, sorted.end());
    prior_energy_ = *median * PRIOR_LANES / LANES + LEAST_ENERGY;
  }

  // The sum of one part of a cell's lanes, each times its sign in a word.
  GS_INLINE float correlation(u32 cell, int part, Part word) const {
    const float* first = lanes(cell) + part * PART_LANES;
    Octet sums[2] = {};
    for (int octet = 0; octet < PART_LANES / 8; ++octet) {
      Octet values;
      std::memcpy(&values, first + 8 * octet, sizeof values);
      sums[octet % 2] += values * signs_[word >> 8 * octet & 255];
    }
    return sum_of(sums[0] + sums[1]);
  }

  GS_INLINE float correlation(u32 cell, const Part* word) const {
    float sum = 0;
    for (int part = 0; part < Table::PARTS; ++part) sum += correlation(cell, part, word[part]);
    return sum;
  }

  GS_INLINE void subtract(u32 cell, const Part* word, float amount) {
    float* first = &lanes_[size_t(cell) * LANES];
    Octet squares = {};
    for (int lane = 0; lane < LANES; lane += 8) {
      Octet values;
      std::memcpy(&values, first + lane, sizeof values);
      values -= amount * signs_[word[lane / PART_LANES] >> lane % PART_LANES & 255];
      std::memcpy(first + lane, &values, sizeof values);
      squares += values * values;
    }
    energies_[cell] = sum_of(squares);
  }

  // The likeliest value of a key, of which `subtracted` is already gone from its cells. Each cell
  // has Gaussian noise of its own unknown size, so it counts less the more it leaves unexplained.
  GS_INLINE Fit fit(const u32* cells, const float* correlations, double subtracted) const {
    double left[WORD_TABLES];
    for (int t = 0; t < WORD_TABLES; ++t) {
      left[t] = energy_after(cells[t], correlations[t], correlations[t] / double(LANES));
    }
    Fit fit{0, 1};
    for (int pass = 0; pass < 2; ++pass) {
      const double weights[] = {left[1] * left[2], left[0] * left[2], left[0] * left[1]};
      double sum = 0;
      for (int t = 0; t < WORD_TABLES; ++t) sum += weights[t] * correlations[t];
      fit.change = sum / (LANES * (weights[0] + weights[1] + weights[2]));
      for (int t = 0; t < WORD_TABLES; ++t) {
        left[t] = energy_after(cells[t], correlations[t], fit.change);
      }
    }
    for (int t = 0; t < WORD_TABLES; ++t) {
      fit.ratio *= energy_after(cells[t], correlations[t], -subtracted);
    }
    fit.ratio /= left[0] * left[1] * left[2];
    return fit;
  }

  // The logarithm of the likelihood ratio of a fit with this `ratio`, and the inverse of that.
  static double evidence(double ratio) { return (LANES + PRIOR_LANES) / 2 * std::log(ratio); }
  static double ratio_for(double evidence) {
    return std::exp(2 * evidence / (LANES + PRIOR_LANES));
  }

 private:
  typedef float Octet __attribute__((vector_size(32), aligned(4)));
  static constexpr int PART_LANES = LANES / Table::PARTS;
  static constexpr float PRIOR_LANES = 8;        // the weight of the prior on a cell's noise
  static constexpr float LEAST_ENERGY = 1e-10f;  // well above float's rounding of lanes near 1
  static constexpr double NOTHING = 1e-12;       // whose square is not yet subnormal

  GS_INLINE static float sum_of(const Octet& v) {
    return ((v[0] + v[4]) + (v[2] + v[6])) + ((v[1] + v[5]) + (v[3] + v[7]));
  }

  GS_INLINE double energy_after(u32 cell, double correlation, double amount) const {
    const double energy = energies_[cell] + amount * (LANES * amount - 2 * correlation);
    return std::max(energy, 0.0) + prior_energy_;
  }

  std::vector<float> lanes_;
  std::vector<float> energies_;  // each cell's sum of squares
  float prior_energy_ = 0;
  Octet signs_[256];
};

}  // namespace gs::cpu
