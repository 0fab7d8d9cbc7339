// What the splitters of text share.
#pragma once
#ifdef __SSE2__
#include <emmintrin.h>
#endif

#include "../../common/hashing.cuh"

namespace gs {

struct Cell {
  const u8 *start, *stop;
  bool quoted, escaped;
};

GS_INLINE bool is_blank(u8 c) { return c == ' ' || c == '\t'; }
GS_INLINE bool is_digit(u8 c) { return u8(c - '0') < 10; }
GS_INLINE bool ends_line(u8 c) { return c == '\n' || c == '\r'; }

// The first byte that is a line end, `a` or `b`, or else `end`.
GS_INLINE const u8* find(const u8* at, const u8* end, u8 a, u8 b) {
#ifdef __SSE2__
  for (; end - at >= 16; at += 16) {
    const __m128i bytes = _mm_loadu_si128(reinterpret_cast<const __m128i*>(at));
    const auto is = [&](u8 c) { return _mm_cmpeq_epi8(bytes, _mm_set1_epi8(char(c))); };
    if (const int hits = _mm_movemask_epi8(is(a) | is(b) | is('\n') | is('\r'))) return at + __builtin_ctz(hits);
  }
#endif
  while (at < end && *at != a && *at != b && !ends_line(*at)) ++at;
  return at;
}

}  // namespace gs
