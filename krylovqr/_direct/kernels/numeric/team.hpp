// Threads that share a list of tasks. What a task computes does not depend on who takes it.
#pragma once

#if defined(__SSE2__)
#include <xmmintrin.h>
#endif

#include "../interrupt.hpp"
#include "../layout.hpp"

namespace krylovqr {

// Fill decays away from the diagonal, and x86 takes a hundred times as long over subnormal numbers.
class FlushSubnormals {
#if defined(__SSE2__)
 public:
  FlushSubnormals() { _mm_setcsr(before_ | _MM_FLUSH_ZERO_ON); }
  ~FlushSubnormals() { _mm_setcsr(before_); }

 private:
  const unsigned before_ = _mm_getcsr();
#endif
};

// The workers first … first + size − 1. Worker 0 is the thread that Python called.
struct Team {
  Interrupt& interrupt;
  int first, size;

  Team only(int worker) const { return {interrupt, worker, 1}; }
  bool stopped(int worker) const { return worker == 0 ? interrupt.poll() : interrupt.heard(); }

  // Calls task(t, worker) for t < count, unless it is interrupted. Tasks are started in order.
  template <class F> void share(Offset count, const F& task) const { run(count, std::cref(task)); }

 private:
  NOINLINE void run(Offset count, const std::function<void(Offset, int)>& task) const {
    if (size == 1 || count <= 1) {
      for (Offset t = 0; t < count && (t == 0 || !stopped(first)); ++t) task(t, first);
      return;
    }
    std::atomic<Offset> next{0};
    std::atomic<int> busy{0};
    Pool::run(int(std::min<Offset>(size, count)), [&](int worker) {
      [[maybe_unused]] const FlushSubnormals flush;
      ++busy;
      for (Offset t; !stopped(worker) && (t = next++) < count;) task(t, worker);
      --busy;
      while (worker == 0 && busy && !stopped(0)) std::this_thread::yield();
    });
  }
};

}  // namespace krylovqr
