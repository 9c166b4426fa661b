// Worker threads. OpenMP's would hang after fork, and stall at every barrier on a busy machine.
#pragma once

#if !defined(_WIN32)  // which has no fork
#include <pthread.h>
#endif

#include <algorithm>
#include <atomic>
#include <chrono>
#include <condition_variable>
#include <deque>
#include <functional>
#include <mutex>
#include <system_error>
#include <thread>

namespace krylovqr {

class Pool {
 public:
  static inline std::atomic<int> threads{1};

  // How many parts to cut a job into: results depend on this, never on who runs a part.
  static int parts_for(double multiply_adds) {
    constexpr double kWorthAThread = 16e3;
    return int(std::clamp(multiply_adds / kWorthAThread, 1.0, double(threads)));
  }

  // Calls f(0) … f(parts − 1), which must not throw. The caller runs any that no worker took up.
  template <class F> static void run(int parts, F&& f) {
    run(parts, [](void* job, int part) { (*static_cast<std::remove_reference_t<F>*>(job))(part); }, &f);
  }

 private:
  struct alignas(64) Slot {
    std::atomic<bool> ready{false};
  };

  // Never destroyed: the workers outlive main(), and a forked child abandons its parent's pool.
  static Pool*& instance() {
    static Pool* pool = [] {
#if !defined(_WIN32)
      pthread_atfork(nullptr, nullptr, [] { instance() = new Pool; });
#endif
      return new Pool;
    }();
    return pool;
  }
  static inline const bool created_before_any_fork_ = instance();

  // Out of line, so that a job is compiled once, for one thread and for many.
  __attribute__((noinline)) static void run(int parts, void (*call)(void*, int), void* job) {
    if (parts > 1) {
      Pool& pool = *instance();
      if (std::unique_lock owner{pool.in_use_, std::try_to_lock}) return pool.share(parts, call, job);
    }
    for (int part = 0; part < parts; ++part) call(job, part);
  }

  void share(int parts, void (*call)(void*, int), void* job) {
    while (int(slots_.size()) < parts - 1) hire();
    call_ = call, job_ = job, pending_ = parts - 1;
    for (int part = 1; part < parts; ++part) slots_[part - 1].ready = true;
    if (sleepers_) {
      std::lock_guard lock(sleep_);
      wake_.notify_all();
    }
    call(job, 0);
    for (int part = 1; part < parts; ++part) take(slots_[part - 1], part);
    for (int spins = 0; pending_; ++spins) relax(spins);
  }

  void hire() {
    Slot& slot = slots_.emplace_back();
    try {
      std::thread(&Pool::work, this, std::ref(slot), int(slots_.size())).detach();
    } catch (const std::system_error&) {  // out of threads: the caller runs this part itself
    }
  }

  void take(Slot& slot, int part) {
    if (!slot.ready.exchange(false)) return;
    call_(job_, part);
    --pending_;
  }

  // Stays awake through the short stretches of Python between kernels.
  void work(Slot& slot, int part) {
    using Clock = std::chrono::steady_clock;
    for (;; take(slot, part)) {
      const auto bedtime = Clock::now() + std::chrono::milliseconds(2);
      for (int spins = 0; !slot.ready && Clock::now() < bedtime; ++spins) relax(spins);
      if (slot.ready) continue;
      std::unique_lock lock(sleep_);
      ++sleepers_;
      if (!slot.ready) wake_.wait(lock);
      --sleepers_;
    }
  }

  static void relax(int spins) {
    if (spins > 1000) std::this_thread::yield();
  }

  std::mutex in_use_, sleep_;
  std::condition_variable wake_;
  std::deque<Slot> slots_;
  std::atomic<int> pending_{0}, sleepers_{0};
  void (*call_)(void*, int) = nullptr;
  void* job_ = nullptr;
};

}  // namespace krylovqr
