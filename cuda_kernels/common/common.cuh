// Types and lane arithmetic for host and device. NVRTC has no standard headers, so none are used.
#pragma once

// A loop over a cell's lanes is unrolled into registers on a GPU. A CPU compiler makes it one
// vector operation, but only if it has not unrolled it first. A short loop of unknown length
// stays rolled on a GPU, where unrolling would only cost registers. So do a cipher's rounds,
// which a CPU must unroll to run several keys in one vector.
#ifdef __CUDACC__
#define GS_INLINE __host__ __device__ __forceinline__
#define GS_ACROSS_LANES _Pragma("unroll")
#define GS_SHORT_LOOP _Pragma("unroll 1")
#define GS_ROUNDS _Pragma("unroll 1")
#define GS_WIDE_LOOP _Pragma("unroll 8")
#define GS_LAMBDA
#else
#define GS_INLINE inline __attribute__((always_inline))
#define GS_ACROSS_LANES _Pragma("GCC unroll 1")
#define GS_SHORT_LOOP
#define GS_ROUNDS _Pragma("GCC unroll 32")
#define GS_WIDE_LOOP GS_ACROSS_LANES
#define GS_LAMBDA __attribute__((always_inline))
#endif

namespace gs {

using u8 = unsigned char;
using u16 = unsigned short;
using u32 = unsigned int;
using u64 = unsigned long long;
using i64 = long long;

// The type of the values that are added to measurements of type T.
template <class T> struct ValueOf { using type = double; };
template <> struct ValueOf<i64> { using type = i64; };
template <class T> using Value = typename ValueOf<T>::type;

// Integers wrap, which signed arithmetic may not: sums are exact modulo 2^64.
template <class T> GS_INLINE T add(T a, T b) { return a + b; }
GS_INLINE i64 add(i64 a, i64 b) { return i64(u64(a) + u64(b)); }

// The high part of a value, as `split` in gpu_sparse/_columns/values.py gives it.
GS_INLINE double high_part(double value, double grid) { return (value + grid) - grid; }
GS_INLINE i64 high_part(i64 value, double) { return value; }

// `sign` is 1 or -1.
template <class T> GS_INLINE T times_sign(T a, T sign) { return a * sign; }
GS_INLINE i64 times_sign(i64 a, i64 sign) {
  const u64 minus = u64(sign >> 1);
  return i64((u64(a) ^ minus) - minus);
}

// A product that is never fused into a following sum, which a GPU's compiler would do.
GS_INLINE double product(double a, double b) {
#ifdef __CUDA_ARCH__
  return __dmul_rn(a, b);
#else
  return a * b;
#endif
}

GS_INLINE double nearest_whole(double a) {
#ifdef __CUDACC__
  return rint(a);
#else
  return __builtin_rint(a);
#endif
}

template <class T> GS_INLINE T lesser(T a, T b) { return a < b ? a : b; }
template <class T> GS_INLINE T greater(T a, T b) { return a > b ? a : b; }

template <class To, class From> GS_INLINE To bits_as(From from) {
  static_assert(sizeof(To) == sizeof(From), "a bit cast keeps the size");
  To to;
#ifdef __CUDACC__
  memcpy(&to, &from, sizeof to);
#else
  __builtin_memcpy(&to, &from, sizeof to);
#endif
  return to;
}

GS_INLINE float magnitude(float a) { return bits_as<float>(bits_as<u32>(a) & ~0u >> 1); }
GS_INLINE double magnitude(double a) { return bits_as<double>(bits_as<u64>(a) & ~0ull >> 1); }

// Minus `a` if `minus` is 1, and `a` if it is 0.
GS_INLINE double flip(double a, i64 minus) { return bits_as<double>(bits_as<u64>(a) ^ u64(minus) << 63); }
GS_INLINE float flip(float a, i64 minus) { return bits_as<float>(bits_as<u32>(a) ^ u32(minus) << 31); }
GS_INLINE i64 flip(i64 a, i64 minus) { return times_sign(a, 1 - 2 * minus); }

GS_INLINE int trailing_zeros(u32 bits) {
#ifdef __CUDA_ARCH__
  return __ffs(int(bits)) - 1;
#else
  return __builtin_ctz(bits);
#endif
}

// The mean of LANES numbers, added in halves. The fixed order gives every backend the same bits,
// and the mean of equal numbers is exact.
template <int LANES, class T> GS_INLINE T lane_mean(const T* a) {
  if constexpr (LANES == 8) {
    return (((a[0] + a[4]) + (a[2] + a[6])) + ((a[1] + a[5]) + (a[3] + a[7]))) / 8;
  } else if constexpr (LANES == 2) {
    return (a[0] + a[1]) / 2;
  } else {
    return a[0];
  }
}

// The mean of term(l) over a multiple of eight lanes, added in the same order on every backend.
template <class Term> GS_INLINE double wide_mean(int lanes, const Term& term) {
  double sums[8] = {};
  GS_SHORT_LOOP
  for (int first = 0; first < lanes; first += 8) {
    GS_ACROSS_LANES
    for (int l = 0; l < 8; ++l) sums[l] += term(first + l);
  }
  return lane_mean<8>(sums) / (lanes / 8);
}

// The mean magnitude of a cell's lanes.
template <class T> GS_INLINE double cell_size(const T* cell, int lanes) {
  const auto size = [&](int l) { return magnitude(double(cell[l])); };
  if (lanes % 8 == 0) return wide_mean(lanes, size);
  double sum = 0;
  GS_SHORT_LOOP
  for (int l = 0; l < lanes; ++l) sum += size(l);
  return sum / lanes;
}

}  // namespace gs
