// The commonest ways to write a time. gpu_sparse/_tabular/rows/times.py reads whatever this passes over.
#include <cstring>

#include "../common/bindings.h"
#include "cells.h"

namespace gs::bindings {
namespace {

enum Form { UNREAD, LOCAL, ZONED, NUMBER, DATE };

struct Time {
  i64 seconds = 0, millionths = 0, form = UNREAD;
};

class Scanner {
 public:
  Scanner(const u8* start, const u8* stop) : at_(start), stop_(stop) {}

  Time read() {
    const i64 size = stop_ - at_;
    const Time time = size >= 10 && at_[4] == '-' ? iso() : size == 26 && at_[2] == '/' ? web() : number();
    return good_ && at_ == stop_ ? time : Time{};
  }

 private:
  bool next(u8 c) { return at_ < stop_ && *at_ == c && ++at_; }
  void expect(u8 c) { good_ &= next(c); }

  int digits(int count, int least, int most) {
    int number = 0;
    for (; count && at_ < stop_ && is_digit(*at_); --count) number = 10 * number + (*at_++ - '0');
    good_ &= !count && least <= number && number <= most;
    return good_ ? number : least;
  }

  i64 fraction() {
    i64 millionths = 0;
    good_ &= at_ < stop_ && is_digit(*at_);
    for (int place = 100000; at_ < stop_ && is_digit(*at_); place /= 10) millionths += place * (*at_++ - '0');
    return millionths;
  }

  // Seconds from 1970 to the start of a day.
  i64 date(int year, int month, int day) {
    static constexpr int BEFORE[] = {0, 31, 59, 90, 120, 151, 181, 212, 243, 273, 304, 334, 365};
    const bool leap = year % 4 == 0 && (year % 100 || year % 400 == 0);
    good_ &= day <= BEFORE[month] - BEFORE[month - 1] + (leap && month == 2);
    const i64 past = year - 1, days = 365 * past + past / 4 - past / 100 + past / 400;
    return 86400 * (days + BEFORE[month - 1] + (leap && month > 2) + day - 719163);
  }

  i64 clock() {
    const int hour = digits(2, 0, 23), minute = (expect(':'), digits(2, 0, 59));
    return 3600 * hour + 60 * minute + (expect(':'), digits(2, 0, 59));
  }

  i64 offset() {
    const int sign = next('-') ? -1 : (expect('+'), 1), hours = digits(2, 0, 23);
    return sign * (3600 * hours + (at_ == stop_ ? 0 : 60 * (next(':'), digits(2, 0, 59))));
  }

  Time iso() {
    const int year = digits(4, 1, 9999), month = (expect('-'), digits(2, 1, 12));
    Time time{date(year, month, (expect('-'), digits(2, 1, 31))), 0, LOCAL};
    if (!next('T') && !next(' ')) return {time.seconds, 0, DATE};
    time.seconds += clock();
    if (next('.') || next(',')) time.millionths = fraction();
    if (at_ == stop_) return time;
    next(' '), time.form = ZONED;
    if (stop_ - at_ == 3 && !std::memcmp(at_, "UTC", 3)) at_ = stop_;
    else if (!next('Z')) time.seconds -= offset();
    return time;
  }

  Time web() {
    const int day = digits(2, 1, 31);
    int month = 1;
    for (expect('/'); month <= 12 && std::memcmp(at_, &"JanFebMarAprMayJunJulAugSepOctNovDec"[3 * month - 3], 3);) ++month;
    if (month > 12 || !good_) return good_ = false, Time{};
    at_ += 3, expect('/');
    const i64 start = date(digits(4, 1, 9999), month, day), local = start + (expect(':'), clock());
    return {local - (expect(' '), offset()), 0, ZONED};
  }

  Time number() {
    u64 whole = 0;
    const u8* const first = at_;
    while (at_ < stop_ && is_digit(*at_) && at_ - first < 19) whole = 10 * whole + (*at_++ - '0');
    good_ &= at_ > first && !(whole >> 63);
    return {i64(whole), next('.') ? fraction() : 0, NUMBER};
  }

  const u8 *at_, *stop_;
  bool good_ = true;
};

// Fills the three rows of `parts` with each cell's seconds, millionths and form.
void parse_times(In<i64> offsets, In<u8> text, Out<i64> parts) {
  const size_t count = offsets.size() - 1;
  const i64* at = offsets.data();
  require(parts.size() == 3 * count && size_t(at[count]) <= text.size(), "the outputs do not fit");
  const nb::gil_scoped_release unlocked;
  for (size_t i = 0; i < count; ++i) {
    const Time time = Scanner(text.data() + at[i], text.data() + at[i + 1]).read();
    parts.data()[i] = time.seconds, parts.data()[count + i] = time.millionths, parts.data()[2 * count + i] = time.form;
  }
}

}  // namespace

void define_times(nb::module_& m) { define(m, "parse_times", &parse_times); }

}  // namespace gs::bindings
