// The plain lines of a web log. gpu_sparse/_tabular/text/weblog.py defines the format and reads the rest.
#pragma once
#include <cstring>

#include "cells.h"

namespace gs {

constexpr size_t WEB_NAMED = 10;

// Fills the named cells from the line at `at`, and leaves `at` within that line.
inline bool read_web_line(const u8*& at, const u8* end, Cell* cells) {
  enum { CLIENT, USER, TIME, METHOD, PATH, QUERY, STATUS, BYTES, REFERER, AGENT };
  static const u8 ZERO[17] = "0";
  const auto upto = [&](Cell& cell, u8 mark, u8 other) {
    cell = {at, find(at, end, mark, other), false, false};
    at = cell.stop;
    return at < end && *at == mark && ++at;
  };
  const auto next = [&](u8 c) { return at < end && *at == c && ++at; };
  const auto digits = [&](Cell& cell) {
    for (cell = {at, at, false, false}; at < end && is_digit(*at);) cell.stop = ++at;
    return cell.stop - cell.start;
  };
  Cell identity, request;
  if (!upto(cells[CLIENT], ' ', ',') || !upto(identity, ' ', ' ') || !upto(cells[USER], ' ', ' ')) return false;
  for (const Cell& word : {cells[CLIENT], identity, cells[USER]}) {
    if (word.start == word.stop) return false;
  }
  if (!next('[') || !upto(cells[TIME], ']', ']') || cells[TIME].stop - cells[TIME].start != 26) return false;
  if (cells[TIME].start[2] != '/' || cells[TIME].start[11] != ':' || cells[TIME].start[20] != ' ') return false;
  if (!next(' ') || !next('"') || !upto(request, '"', '\\') || !next(' ')) return false;
  if (digits(cells[STATUS]) != 3 || !next(' ')) return false;
  if (next('-')) cells[BYTES] = {ZERO, ZERO + 1, false, false};
  else if (!digits(cells[BYTES])) return false;

  const u8 *const blank = find(request.start, request.stop, ' ', ' '), *const version = request.stop - 9;
  if (blank == request.start || request.stop - blank < 11 || std::memcmp(version, " HTTP/", 6)) return false;
  const u8* const mark = find(blank + 1, version, '?', '?');
  if (mark == blank + 1) return false;
  cells[METHOD] = {request.start, blank, false, false};
  cells[PATH] = {blank + 1, mark, false, false};
  cells[QUERY] = {mark + (mark < version), version, false, false};

  cells[REFERER] = cells[AGENT] = {at, at, false, false};
  if (at == end || ends_line(*at)) return true;
  if (!next(' ') || !next('"') || !upto(cells[REFERER], '"', '\\')) return false;
  if (!next(' ') || !next('"') || !upto(cells[AGENT], '"', '\\')) return false;
  return at == end || ends_line(*at) || *at == ' ';
}

}  // namespace gs
