// The Python module, built once per instruction set.
#include "bindings.hpp"

#if defined(__x86_64__)
#include <cpuid.h>
#endif

namespace krylovqr {
namespace {

// Those that this processor runs, widest first.
nb::list instruction_sets() {
  nb::list names;
#if defined(__x86_64__)
  // Not __builtin_cpu_supports, which needs a library that Clang does not link on Windows.
  const auto has = [](unsigned bits, unsigned wanted) { return (bits & wanted) == wanted; };
  unsigned eax, ebx, ecx, edx, saved;
  if (__get_cpuid(1, &eax, &ebx, &ecx, &edx) && has(ecx, bit_OSXSAVE | bit_FMA) &&
      __get_cpuid_count(7, 0, &eax, &ebx, &ecx, &edx) && has(ebx, bit_AVX2)) {
    constexpr unsigned kYmm = 0x06, kZmm = 0xe6;  // registers that the operating system must save
    __asm__ volatile("xgetbv" : "=a"(saved), "=d"(edx) : "c"(0));
    if (has(saved, kZmm) && has(ebx, bit_AVX512F | bit_AVX512DQ | bit_AVX512VL)) names.append("avx512");
    if (has(saved, kYmm)) names.append("avx2");
  }
#endif
  names.append("portable");
  return names;
}

// Calls task(0) … task(parts − 1) on the pool. They overlap wherever they release the GIL.
void run(int parts, const nb::callable& task) {
  std::exception_ptr error;
  {
    nb::gil_scoped_release released;
    Pool::run(parts, [&](int part) {
      nb::gil_scoped_acquire held;
      try {
        task(part);
      } catch (const std::exception&) {
        if (!error || part == 0) error = std::current_exception();  // Ctrl-C reaches part 0
      }
    });
  }
  if (error) std::rethrow_exception(error);
}

}  // namespace
}  // namespace krylovqr

#define DEFINE_MODULE(name, variable) NB_MODULE(name, variable)

DEFINE_MODULE(MODULE_NAME, m) {
  using namespace krylovqr;
  // PyTorch's optimizers keep a program's variables beyond exit, and a solver among them is no leak.
  nb::set_leak_warnings(false);
  m.attr("VECTOR_BYTES") = kVectorBytes;
  m.def("instruction_sets", &instruction_sets);
  m.def("run", &run);
  m.def("threads", [] { return Pool::threads.load(); });
  m.def("set_threads", [](int count) { Pool::threads = std::max(count, 1); });
  for (const auto define : Bindings::all()) define(m);
}
