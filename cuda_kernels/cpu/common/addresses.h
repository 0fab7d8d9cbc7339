// IP addresses written as text.
#pragma once
#include <arpa/inet.h>

#include <cstring>

#include "../../common/common.cuh"

namespace gs::cpu {

// What an IPv4 address has above its own 32 bits when it is written as an IPv6 one.
constexpr u64 MAPPED_IPV4 = u64(0xFFFF) << 32;

// A dotted quad as inet_pton takes it: four numbers up to 255, with no leading zeros.
GS_INLINE bool parse_ipv4(const u8* at, size_t length, u64& address) {
  const u8* const end = at + length;
  address = 0;
  for (int part = 0; part < 4; ++part) {
    if (part && (at == end || *at++ != '.')) return false;
    const u8* const first = at;
    u32 number = 0;
    while (at < end && at - first < 3 && u8(*at - '0') < 10) number = 10 * number + (*at++ - '0');
    if (at == first || number > 255 || (*first == '0' && at - first > 1)) return false;
    address = address << 8 | number;
  }
  return at == end;
}

// An address of either version, as the two limbs of its IPv6 number.
inline bool parse_ip(const u8* text, size_t length, u64* limbs) {
  if (parse_ipv4(text, length, limbs[0])) {
    limbs[0] |= MAPPED_IPV4;
    limbs[1] = 0;
    return true;
  }
  char terminated[INET6_ADDRSTRLEN] = {};
  if (!length || length >= sizeof terminated) return false;
  std::memcpy(terminated, text, length);
  u64 halves[2];
  if (std::strlen(terminated) != length || inet_pton(AF_INET6, terminated, halves) != 1) {
    return false;
  }
  limbs[0] = __builtin_bswap64(halves[1]);
  limbs[1] = __builtin_bswap64(halves[0]);
  return true;
}

}  // namespace gs::cpu
