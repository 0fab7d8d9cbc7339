// What CuPy's own kernels need beyond cuda_shim.h. Standard headers would be most of their time.
#include <stddef.h>
#include <stdint.h>

#include "runtime.h"
#include "cuda_shim.h"

#define __host__
#define fabsf __builtin_fabsf
#define __popcll __builtin_popcountll
#define CUDART_INF __builtin_inf()
#define CUDART_INF_F __builtin_inff()
template <class T> struct complex;
template <class T> bool isnan(T x) { return x != x; }
template <class T> bool isinf(T x) { return __builtin_isinf(double(x)); }
template <class T> bool isfinite(T x) { return __builtin_isfinite(double(x)); }
template <class T> T rint(T x) { return T(__builtin_rint(x)); }
template <class T> T floor(T x) { return T(__builtin_floor(x)); }
template <class T> T fabs(T x) { return T(__builtin_fabs(x)); }
template <class T> T abs(T x) { return x < 0 ? -x : x; }
template <class A, class B> auto min(A a, B b) { return a < b ? a : b; }
template <class A, class B> auto max(A a, B b) { return a < b ? b : a; }
template <class T> T __shfl_xor_sync(unsigned mask, T value, int flips, int) { return __shfl_xor_sync(mask, value, flips); }
template <class T> T __shfl_up_sync(unsigned mask, T value, int lanes, int = 32) {
  const int lane = threadIdx.x % 32;
  return __shfl_sync(mask, value, lane < lanes ? lane : lane - lanes);
}
inline void __syncwarp(unsigned mask = ~0u) { __ballot_sync(mask, true); }
inline unsigned short __float2half_rn(float x) { return __builtin_bit_cast(unsigned short, _Float16(x)); }
inline float __half2float(unsigned short bits) { return __builtin_bit_cast(_Float16, bits); }
template <class Half> unsigned short __half_as_ushort(Half x) { return __float2half_rn(x); }
#define __ushort_as_half __half2float

#ifdef CUPY_LACKS_HALF  // from 14.3 on, it leaves these to CUDA's header
struct __half_raw { unsigned short x; };
struct half {
  unsigned short bits;
  half() = default;
  half(const __half_raw& raw) : bits(raw.x) {}
  template <class Number, class = std::enable_if_t<std::is_arithmetic_v<Number>>>
  half(Number number) : bits(__float2half_rn(float(number))) {}
  operator float() const { return __half2float(bits); }
  operator __half_raw() const { return {bits}; }
};
#endif
