// Enough of CUDA to run real __global__ functions on the host. A block's threads are fibres that
// take turns from one barrier to the next, and blocks run one after another. So a missing barrier
// shows, but races between blocks, and anything about timing or memory order, do not.
#include <cstdlib>
#include <cstring>
#include <functional>
#include <string>
#include <type_traits>
#include <utility>
#include <vector>

#define __global__
#define __device__
#define __forceinline__ inline
#define __launch_bounds__(...)

#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/asan_interface.h>
#define __shared__ static  // ASan guards ordinary statics only
#else
#define __shared__ __attribute__((section("emulated_shared"))) static
extern char __start_emulated_shared[] __attribute__((weak, visibility("hidden")));
extern char __stop_emulated_shared[] __attribute__((weak, visibility("hidden")));
static void __sanitizer_start_switch_fiber(void**, const void*, size_t) {}
static void __sanitizer_finish_switch_fiber(void*, const void**, size_t*) {}
#endif

static struct { unsigned x; } threadIdx, blockIdx, gridDim;

// swapcontext makes a system call, and would be most of the suite's time. So on x86-64 a context
// is a stack pointer, with the registers that a call preserves pushed below it.
#ifdef __x86_64__
using Context = void*;
extern "C" __attribute__((visibility("hidden"))) void switch_context(Context* from, Context* to);
asm(".pushsection .text\n"
    "switch_context:\n"
    "  push %rbp; push %rbx; push %r12; push %r13; push %r14; push %r15\n"
    "  mov %rsp, (%rdi); mov (%rsi), %rsp\n"
    "  pop %r15; pop %r14; pop %r13; pop %r12; pop %rbx; pop %rbp; ret\n"
    ".popsection");
static void start_context(Context& context, char* stack, size_t size, void (*entry)()) {
  void** top = reinterpret_cast<void**>(stack + size);
  top[-2] = reinterpret_cast<void*>(entry);
  context = top - 8;
}
#else
#include <ucontext.h>
using Context = ucontext_t;
static void switch_context(Context* from, Context* to) { swapcontext(from, to); }
static void start_context(Context& context, char* stack, size_t size, void (*entry)()) {
  getcontext(&context);
  context.uc_stack = {stack, 0, size};
  makecontext(&context, entry, 0);
}
#endif

namespace emulator {

constexpr size_t STACK = 1 << 15;
struct Fibre {
  Context context;
  std::vector<char> stack = std::vector<char>(STACK);
  bool done = false;
};

static std::vector<Fibre> fibres;
static Context scheduler;
static const void* scheduler_stack;
static size_t scheduler_size;
static std::function<void()> body;
static long long atomics;

static void yield(bool done) {
  Fibre& self = fibres[threadIdx.x];
  self.done = done;
  void* saved = nullptr;
  __sanitizer_start_switch_fiber(&saved, scheduler_stack, scheduler_size);
  switch_context(&self.context, &scheduler);
  __sanitizer_finish_switch_fiber(saved, &scheduler_stack, &scheduler_size);
}

static void enter() {
  __sanitizer_finish_switch_fiber(nullptr, &scheduler_stack, &scheduler_size);
  for (;;) {
    body();
    yield(true);
  }
}

static void start(Fibre& fibre) {
#ifdef __SANITIZE_ADDRESS__
  __asan_unpoison_memory_region(fibre.stack.data(), STACK);
#endif
  start_context(fibre.context, fibre.stack.data(), STACK, enter);
}

// Returns the number of atomic adds, or -1 if only some of a block's threads reached a barrier.
static long long run(unsigned blocks, unsigned threads, bool reversed) {
  fibres.resize(threads);
  gridDim.x = blocks;
  atomics = 0;
  for (unsigned b = 0; b < blocks; ++b) {
    blockIdx.x = reversed ? blocks - 1 - b : b;
#ifndef __SANITIZE_ADDRESS__
    // Shared memory starts as garbage, not as zeros.
    for (char* c = __start_emulated_shared; c < __stop_emulated_shared; ++c) *c = 1;
#endif
    for (Fibre& fibre : fibres) {
      if (!fibre.done) start(fibre);  // one that has ended its kernel is waiting for the next
    }
    for (unsigned done = 0; !done;) {
      for (unsigned t = 0; t < threads; ++t) {
        Fibre& fibre = fibres[threadIdx.x = reversed ? threads - 1 - t : t];
        void* saved = nullptr;
        __sanitizer_start_switch_fiber(&saved, fibre.stack.data(), STACK);
        switch_context(&scheduler, &fibre.context);
        __sanitizer_finish_switch_fiber(saved, nullptr, nullptr);
        done += fibre.done;
      }
      if (done && done < threads) return -1;
    }
  }
  return atomics;
}

// A parameter's type as a NumPy kind and size, with a star for a pointer.
template <class T> std::string describe() {
  using Item = std::remove_cv_t<std::remove_pointer_t<T>>;
  const char* kind = std::is_same_v<Item, bool>       ? "b"
                     : std::is_floating_point_v<Item> ? "f"
                     : std::is_signed_v<Item>         ? "i"
                                                      : "u";
  return kind + std::to_string(sizeof(Item)) + (std::is_pointer_v<T> ? "* " : " ");
}

template <class... Args> std::string signature(void (*)(Args...)) { return (describe<Args>() + ...); }

template <class... Args, size_t... I>
void call(void (*kernel)(Args...), void** arguments, std::index_sequence<I...>) {
  kernel(*static_cast<Args*>(arguments[I])...);
}

template <class... Args> void bind(void (*kernel)(Args...), void** arguments) {
  body = [=] { call(kernel, arguments, std::index_sequence_for<Args...>()); };
}

}  // namespace emulator

static inline void __syncthreads() { emulator::yield(false); }

template <class T> T atomicAdd(T* total, T amount) {
  static_assert(!std::is_same_v<T, long long>, "CUDA has no atomicAdd for long long");
  ++emulator::atomics;
  return std::exchange(*total, *total + amount);
}
template <class T> T atomicMax(T* most, T value) { return std::exchange(*most, *most > value ? *most : value); }
template <class T> T atomicCAS(T* slot, T expected, T value) {
  return std::exchange(*slot, *slot == expected ? value : *slot);
}

#define EXPORT_KERNEL(name)                                                                     \
  extern "C" const char* signature_##name() {                                                   \
    static const std::string text = emulator::signature(name);                                  \
    return text.c_str();                                                                        \
  }                                                                                             \
  extern "C" long long launch_##name(unsigned blocks, unsigned threads, bool reversed, void** arguments) { \
    emulator::bind(name, arguments);                                                            \
    return emulator::run(blocks, threads, reversed);                                            \
  }
