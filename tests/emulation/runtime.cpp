// A block's threads are fibres that take turns from one barrier or warp operation to the next, and
// blocks run one after another. A traced kernel reports each access to global memory, and its
// thread gives way before each store, so that adds which are not atomic lose updates.
#include "runtime.h"

#include <algorithm>
#include <cstring>
#include <map>
#include <set>
#include <tuple>
#include <vector>

#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/asan_interface.h>
#else
static void __sanitizer_start_switch_fiber(void**, const void*, size_t) {}
static void __sanitizer_finish_switch_fiber(void*, const void**, size_t*) {}
static void __asan_unpoison_memory_region(void*, size_t) {}
#endif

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

Index thread, block, size, grid;

namespace {

constexpr size_t STACK = (1 << 15) + 64;  // the odd line keeps the stacks out of one cache set
enum State { NEW, READY, AT_BARRIER, IN_WARP_OPERATION, ENDED };

struct Fibre {
  Context context;
  char* stack = nullptr;
  State state = NEW;
  WarpOperation operation;
  unsigned mask;
  int source;
  Word value, result;
} fibres[1024];

unsigned waiting[32];  // in each warp, the lanes that are in a warp operation
Launch* current;
void (*kernel)(void**);
Context scheduler;
const void* scheduler_stack;
size_t scheduler_size;

void yield(State state) {
  Fibre& self = fibres[thread.x];
  self.state = state;
  void* saved = nullptr;
  __sanitizer_start_switch_fiber(&saved, scheduler_stack, scheduler_size);
  switch_context(&self.context, &scheduler);
  __sanitizer_finish_switch_fiber(saved, &scheduler_stack, &scheduler_size);
}

void enter() {
  __sanitizer_finish_switch_fiber(nullptr, &scheduler_stack, &scheduler_size);
  for (;;) {
    kernel(current->arguments);
    yield(ENDED);
  }
}

// A request is the nth run of one instruction by the threads of a warp, since the last barrier.
std::map<std::pair<unsigned, void*>, unsigned> visits;
std::map<std::tuple<unsigned, void*, unsigned, bool>, std::set<Word>> requests;
std::map<Word, Word> atomics_at;
Word requests_of_warp[32];

bool is_global(const void* address) {
  for (Word i = 0; i < current->range_count; ++i) {
    if (Word(address) >= current->ranges[2 * i] && Word(address) < current->ranges[2 * i + 1]) return true;
  }
  return false;
}

void trace(const void* address, void* instruction, bool atomic) {
  requests[{thread.x / 32, instruction, visits[{thread.x, instruction}]++, atomic}].insert(Word(address) / 32);
  if (atomic) current->hottest = std::max(current->hottest, ++atomics_at[Word(address)]);
}

void count_requests() {
  for (const auto& [request, segments] : requests) {
    const bool atomic = std::get<3>(request);
    current->busiest_warp = std::max(current->busiest_warp, ++requests_of_warp[std::get<0>(request)]);
    (atomic ? current->atomic_requests : current->other_requests) += 1;
    (atomic ? current->atomic_segments : current->other_segments) += segments.size();
  }
  requests.clear(), visits.clear();
}

const char* run_block(unsigned threads, bool reversed) {
  std::memset(waiting, 0, sizeof waiting);
  std::memset(requests_of_warp, 0, sizeof requests_of_warp);
  current->warps += threads / 32;
  for (Fibre* fibre = fibres; fibre < fibres + threads; ++fibre) {
    if (fibre->state != ENDED) {  // one that has ended its kernel is waiting for the next
      if (!fibre->stack) fibre->stack = new char[STACK];
      __asan_unpoison_memory_region(fibre->stack, STACK);
      start_context(fibre->context, fibre->stack, STACK, enter);
    }
    fibre->state = READY;
  }
  for (;;) {
    unsigned states[ENDED + 1] = {};
    for (unsigned t = 0; t < threads; ++t) {
      Fibre& fibre = fibres[thread.x = reversed ? threads - 1 - t : t];
      ++states[fibre.state];
      if (fibre.state != READY) continue;
      void* saved = nullptr;
      __sanitizer_start_switch_fiber(&saved, fibre.stack, STACK);
      switch_context(&scheduler, &fibre.context);
      __sanitizer_finish_switch_fiber(saved, nullptr, nullptr);
      if (current->error) return current->error;
    }
    if (states[READY]) continue;
    if (states[IN_WARP_OPERATION]) return "a warp operation's mask names a thread that does not take part";
    if (current->traced) count_requests();
    if (states[ENDED]) return states[AT_BARRIER] ? "only some threads of a block reached a barrier" : nullptr;
    for (unsigned t = 0; t < threads; ++t) fibres[t].state = READY;
  }
}

}  // namespace

void run(Launch& launch, void (*body)(void**), char* shared, char* shared_end) {
  current = &launch, kernel = body, size.x = launch.threads, grid.x = launch.blocks;
  atomics_at.clear(), requests.clear(), visits.clear();
  for (unsigned b = 0; b < launch.blocks && !launch.error; ++b) {
    block.x = launch.reversed ? launch.blocks - 1 - b : b;
    std::fill(shared, shared_end, 1);  // shared memory starts as garbage, not as zeros
    launch.error = run_block(launch.threads, launch.reversed);
  }
}

void barrier() { yield(AT_BARRIER); }

// The last thread of the mask to arrive works out the results of all.
Word across_warp(WarpOperation operation, unsigned mask, Word value, int source) {
  Fibre *const warp = fibres + thread.x / 32 * 32, &self = fibres[thread.x];
  if (!(mask >> thread.x % 32 & 1)) current->error = "a thread is missing from its own warp operation's mask";
  if (operation == SHUFFLE && !(mask >> source & 1)) current->error = "a shuffle reads a thread outside its mask";
  self.operation = operation, self.mask = mask, self.value = value, self.source = source;
  bool complete = !current->error && ((waiting[thread.x / 32] |= 1u << thread.x % 32) & mask) == mask;
  for (unsigned rest = mask; complete && rest; rest &= rest - 1) {
    complete = warp[__builtin_ctz(rest)].mask == mask && warp[__builtin_ctz(rest)].operation == operation;
  }
  if (!complete) return yield(IN_WARP_OPERATION), self.result;
  waiting[thread.x / 32] &= ~mask;
  for (unsigned rest = mask; rest; rest &= rest - 1) {
    Fibre& one = warp[__builtin_ctz(rest)];
    one.state = READY, one.result = operation == SHUFFLE ? warp[one.source].value : 0;
    for (unsigned others = mask; operation != SHUFFLE && others; others &= others - 1) {
      const Word theirs = warp[__builtin_ctz(others)].value;
      if (operation == BALLOT ? theirs != 0 : theirs == one.value) one.result |= others & (0 - others);
    }
  }
  return self.result;
}

void atomic(const void* address) {
  if (!is_global(address)) return;
  ++current->atomics;
  if (current->traced) trace(address, __builtin_return_address(0), true);
}

// g++ -fsanitize=thread puts a call to one of these before every load and store.
#define HOOKS(size)                                                    \
  extern "C" void __tsan_read##size(void* address) {                   \
    if (is_global(address)) trace(address, __builtin_return_address(0), false); \
  }                                                                    \
  extern "C" void __tsan_write##size(void* address) {                  \
    if (is_global(address)) trace(address, __builtin_return_address(0), false), yield(READY); \
  }
HOOKS(1) HOOKS(2) HOOKS(4) HOOKS(8) HOOKS(16) HOOKS(_range)
extern "C" void __tsan_init() {}

}  // namespace emulator
