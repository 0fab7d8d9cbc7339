// Threads, memory and instruction sets for the CPU entry points.
#pragma once
#include <sys/mman.h>

#include <algorithm>
#include <atomic>
#include <cstring>
#include <exception>
#include <memory>
#include <mutex>
#include <system_error>
#include <thread>
#include <type_traits>
#include <vector>

#include "../../common/common.cuh"

// The loader picks one clone of each hot loop for the processor that it finds. They share their
// source, so a build for the sanitizers makes only one.
#if defined(__SANITIZE_ADDRESS__)
#define GS_CLONES
#elif defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__) && __GNUC__ >= 12
#define GS_CLONES __attribute__((target_clones("arch=x86-64-v4", "arch=x86-64-v3", "default")))
#elif defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__)
#define GS_CLONES __attribute__((target_clones("avx2", "default")))
#else
#define GS_CLONES
#endif

namespace gs::cpu {

// No more threads than can each have about 100 microseconds of work.
inline int threads_for(double nanoseconds, int most) {
  return int(std::clamp(nanoseconds / 1e5, 1.0, double(most)));
}

// Runs task(i) for each i below `tasks`. The threads live for one call, so fork() is safe.
template <class Task> void parallel(int threads, size_t tasks, const Task& task) {
  std::atomic<size_t> next{0};
  std::exception_ptr failure;
  std::mutex lock;
  const auto work = [&] {
    try {
      for (size_t i; (i = next++) < tasks;) task(i);
    } catch (...) {
      const std::lock_guard<std::mutex> held(lock);
      failure = std::current_exception();
    }
  };
  std::vector<std::thread> helpers;
  helpers.reserve(threads);
  try {
    for (size_t t = 1; t < std::min<size_t>(threads, tasks); ++t) helpers.emplace_back(work);
  } catch (const std::system_error&) {
    // The system has no more threads to give. Those already running share the tasks.
  }
  work();
  for (auto& helper : helpers) helper.join();
  if (failure) std::rethrow_exception(failure);
}

// Runs first(i) for each i below `threads`, and then, unless one of them threw, second(i). Starting
// threads once for both saves waking a core again, which can take a millisecond.
template <class First, class Second> void in_two_phases(int threads, const First& first, const Second& second) {
  std::atomic<int> busy{threads};
  std::atomic<bool> failed{false};
  parallel(threads, 2 * threads, [&](size_t i) {  // tasks start in order, so no wait is for ever
    if (i >= size_t(threads)) {
      while (busy && !failed) std::this_thread::yield();
      if (!failed) second(i - threads);
      return;
    }
    try {
      first(i);
    } catch (...) {
      failed = true;
      throw;
    }
    --busy;
  });
}

// Huge pages are quicker to fault in, and a table on them spreads evenly over the cache's sets. But they round an
// array up to 2 MB, which is too much for memory that is kept between calls.
enum class Pages { HUGE_IF_LARGE, SMALL };

// An array that starts on a cache line.
template <class T> class Aligned {
 public:
  explicit Aligned(size_t count, bool zeroed = true, Pages pages = Pages::HUGE_IF_LARGE) {
    constexpr size_t HUGE_PAGE = 2 << 20;
    const size_t bytes = count * sizeof(T), unit = pages != Pages::SMALL && bytes >= HUGE_PAGE / 4 ? HUGE_PAGE : 64, whole = (bytes + unit - 1) / unit * unit;
    memory_.reset(new u8[whole + unit]);
    start_ = reinterpret_cast<T*>((reinterpret_cast<size_t>(memory_.get()) + unit - 1) / unit * unit);
#ifdef MADV_HUGEPAGE
    if (unit == HUGE_PAGE) madvise(start_, whole, MADV_HUGEPAGE);
#endif
    if (zeroed) std::memset(static_cast<void*>(start_), 0, bytes);
  }
  T* data() const { return start_; }
  T& operator[](size_t i) const { return start_[i]; }

 private:
  std::unique_ptr<u8[]> memory_;
  T* start_;
};

// Cells are read a group at a time, two to a register: many hosts make a load wait for the address
// of every earlier store, and one by one the accesses would then form a chain.
template <int PAIRS> GS_INLINE void load_pairs(const u32* cells, u64 (&pairs)[PAIRS]) {
#pragma GCC unroll 8
  for (int j = 0; j < PAIRS; ++j) {
    u64 pair;
    std::memcpy(&pair, cells + 2 * j, 8);
    asm volatile("" : "+r"(pair));
    pairs[j] = pair;
  }
}

// Calls add(i, cells[i]) for each i.
template <class Add> GS_INLINE void in_groups(const u32* cells, size_t count, const Add& add) {
  size_t i = 0;
  for (; i + 8 <= count; i += 8) {
    u64 pairs[4];
    load_pairs(cells + i, pairs);
#pragma GCC unroll 8
    for (int j = 0; j < 8; ++j) add(i + j, u32(pairs[j / 2] >> 32 * (j & 1)));
  }
  for (; i < count; ++i) add(i, cells[i]);
}

// Calls task(i) for each set bit. Lists are thinned this way, since a store to a place that depends on a
// slow load would, on those hosts, hold up every later load.
template <class Task> GS_INLINE void each_bit(u64 bits, const Task& task) {
  for (; bits; bits &= bits - 1) task(size_t(__builtin_ctzll(bits)));
}

// Calls body with the number of lanes as a compile-time constant.
template <class Body> void with_lanes(int lanes, const Body& body) {
  if (lanes == 8) return body(std::integral_constant<int, 8>());
  if (lanes == 2) return body(std::integral_constant<int, 2>());
  body(std::integral_constant<int, 1>());
}

}  // namespace gs::cpu
