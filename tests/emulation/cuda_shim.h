// Enough of CUDA to compile real __global__ functions for the host.
#include <type_traits>
#include <utility>

#define __global__
#define __device__
#define __forceinline__ inline __attribute__((always_inline))
#define __launch_bounds__(...)
#define threadIdx emulator::thread
#define blockIdx emulator::block
#define blockDim emulator::size
#define gridDim emulator::grid
#define __popc __builtin_popcount
#define UNTRACED __attribute__((no_sanitize_thread))

#ifdef __SANITIZE_ADDRESS__
#define __shared__ static  // ASan guards ordinary statics only
#else
#define __shared__ __attribute__((section("emulated_shared"))) static
#endif
extern char __start_emulated_shared[] __attribute__((weak, visibility("hidden")));
extern char __stop_emulated_shared[] __attribute__((weak, visibility("hidden")));

namespace emulator {

// A parameter's type as a NumPy kind, a size, and a star for a pointer.
template <class T> UNTRACED void describe(char*& out) {
  using Item = std::remove_cv_t<std::remove_pointer_t<T>>;
  *out++ = std::is_same_v<Item, bool> ? 'b' : std::is_floating_point_v<Item> ? 'f' : std::is_signed_v<Item> ? 'i' : 'u';
  *out++ = '0' + sizeof(Item), *out++ = std::is_pointer_v<T> ? '*' : ' ', *out++ = ' ';
}

template <class... Args> UNTRACED void signature(void (*)(Args...), char* out) { (describe<Args>(out), ...); }

template <class... Args, std::size_t... I> void call(void (*kernel)(Args...), void** arguments, std::index_sequence<I...>) {
  kernel(*static_cast<Args*>(arguments[I])...);
}

template <class... Args> void call(void (*kernel)(Args...), void** arguments) {
  call(kernel, arguments, std::index_sequence_for<Args...>());
}

template <class T> UNTRACED T exchange(T* slot, T value) {
  const T before = *slot;
  return *slot = value, before;
}
template <class T> UNTRACED T peek(const T* slot) { return *slot; }

template <class T> T shuffle(unsigned mask, T value, int source) {
  Word word = 0;
  __builtin_memcpy(&word, &value, sizeof value);
  word = across_warp(SHUFFLE, mask, word, source);
  return __builtin_memcpy(&value, &word, sizeof value), value;
}

}  // namespace emulator

inline void __syncthreads() { emulator::barrier(); }
inline unsigned __ballot_sync(unsigned mask, bool vote) { return across_warp(emulator::BALLOT, mask, vote, 0); }
inline unsigned __match_any_sync(unsigned mask, unsigned value) { return across_warp(emulator::MATCH, mask, value, 0); }
template <class T> T __shfl_sync(unsigned mask, T value, int lane) { return emulator::shuffle(mask, value, lane); }
template <class T> T __shfl_xor_sync(unsigned mask, T value, int flips) {
  return emulator::shuffle(mask, value, threadIdx.x % 32 ^ flips);
}

inline unsigned __byte_perm(unsigned low, unsigned high, unsigned selectors) {
  const unsigned long long bytes = (unsigned long long)high << 32 | low;
  unsigned result = 0;
  for (int i = 0; i < 4; ++i) result |= unsigned(bytes >> 8 * (selectors >> 4 * i & 7) & 255) << 8 * i;
  return result;
}
inline unsigned __funnelshift_l(unsigned low, unsigned high, unsigned shift) {
  return unsigned(((unsigned long long)high << 32 | low) << (shift & 31) >> 32);
}
// Two signed halves times two signed bytes. The sum is signed, so UBSan sees one that overflows.
inline int __dp2a_lo(int halves, int bytes, int sum) {
  return sum + short(halves) * (signed char)(bytes) + short(halves >> 16) * (signed char)(bytes >> 8);
}
inline int __dp2a_hi(int halves, int bytes, int sum) { return __dp2a_lo(halves, bytes >> 16, sum); }

template <class T> __forceinline__ T atomicAdd(T* total, T amount) {
  static_assert(!std::is_same_v<T, long long>, "CUDA has no atomicAdd for long long");
  return emulator::atomic(total), emulator::exchange(total, emulator::peek(total) + amount);
}
template <class T> __forceinline__ T atomicMax(T* most, T value) {
  return emulator::atomic(most), emulator::peek(most) < value ? emulator::exchange(most, value) : emulator::peek(most);
}
template <class T> __forceinline__ T atomicCAS(T* slot, T expected, T value) {
  return emulator::atomic(slot), emulator::peek(slot) == expected ? emulator::exchange(slot, value) : emulator::peek(slot);
}

#define EXPORT_KERNEL(name)                                                                         \
  extern "C" UNTRACED void signature_##name(char* out) { emulator::signature(name, out); }          \
  EXPORT_LAUNCH(name)
#define EXPORT_LAUNCH(name)                                                                         \
  extern "C" UNTRACED void launch_##name(emulator::Launch* launch) {                                \
    emulator::run(*launch, [](void** arguments) { emulator::call(name, arguments); },               \
                  __start_emulated_shared, __stop_emulated_shared);                                 \
  }
