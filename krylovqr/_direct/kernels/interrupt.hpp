// Lets a long kernel hear Ctrl-C, though it has released the GIL.
#pragma once

#include <atomic>
#include <chrono>

#include "../../_backends/cpu/kernels/bindings.hpp"

namespace krylovqr {

class Interrupt {
 public:
  // For the thread that Python called. Now and then it runs the signal handlers.
  bool poll() {
    if (!heard_ && Clock::now() >= next_) {
      nb::gil_scoped_acquire gil;
      heard_ = PyErr_CheckSignals() != 0;
      next_ = Clock::now() + kPause;
    }
    return heard_;
  }

  bool heard() const { return heard_; }

  // With the GIL held again, passes on what a handler raised.
  void rethrow() const {
    if (heard_) throw nb::python_error();
  }

 private:
  using Clock = std::chrono::steady_clock;
  static constexpr std::chrono::milliseconds kPause{100};
  Clock::time_point next_ = Clock::now() + kPause;
  std::atomic<bool> heard_{false};
};

}  // namespace krylovqr
