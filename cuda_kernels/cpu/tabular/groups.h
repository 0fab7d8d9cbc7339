// The order of groups. gpu_sparse/_tabular/aggregate/group_order.py defines it.
#pragma once
#include <algorithm>
#include <functional>
#include <numeric>
#include <string>
#include <string_view>

#include "../common/bindings.h"

namespace gs::bindings {

using Text = std::string_view;

// Whether this is an integer as Python writes one.
inline bool is_integer(Text text) {
  if (text == "0") return true;
  if (!text.empty() && text[0] == '-') text.remove_prefix(1);
  const auto is_digit = [](char c) { return c >= '0' && c <= '9'; };
  return !text.empty() && text[0] != '0' && std::all_of(text.begin(), text.end(), is_digit);
}

// Integers come first, by value, and then other text, by its bytes.
inline bool naturally_before(Text a, Text b) {
  const bool a_is_integer = is_integer(a);
  if (a_is_integer != is_integer(b)) return a_is_integer;
  if (!a_is_integer) return a < b;
  const bool a_is_negative = a[0] == '-';
  if (a_is_negative != (b[0] == '-')) return a_is_negative;
  if (a_is_negative) std::swap(a, b);
  return a.size() != b.size() ? a.size() < b.size() : a < b;
}

// Numbers groups in the order in which they first come.
class GroupNumbers {
 public:
  u32 number_of(Text group) {
    u32& slot = slot_of(group);
    if (slot) return slot - 1;
    groups_.emplace_back(group);
    slot = u32(groups_.size());
    if (4 * groups_.size() > slots_.size()) {
      slots_.assign(2 * slots_.size(), 0);
      for (size_t i = 0; i < groups_.size(); ++i) slot_of(groups_[i]) = u32(i + 1);
    }
    return u32(groups_.size() - 1);
  }

  // The numbers, in the groups' own order.
  std::vector<u32> in_order() const {
    std::vector<u32> order(groups_.size());
    std::iota(order.begin(), order.end(), 0);
    std::sort(order.begin(), order.end(),
              [&](u32 a, u32 b) { return naturally_before(groups_[a], groups_[b]); });
    return order;
  }

 private:
  u32& slot_of(Text group) {
    size_t place = std::hash<Text>()(group);
    while (slots_[place &= slots_.size() - 1] && groups_[slots_[place] - 1] != group) ++place;
    return slots_[place];
  }

  std::vector<std::string> groups_;
  std::vector<u32> slots_ = std::vector<u32>(256);  // each is 0, or a group's number plus 1
};

}  // namespace gs::bindings
