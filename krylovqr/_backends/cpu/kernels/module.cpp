// The Python module, built once per instruction set from every .cpp file in this folder.
#include "bindings.hpp"

namespace krylovqr {
namespace {

nb::list instruction_sets() {
  nb::list names;
#if defined(__x86_64__)
  const bool avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
  if (avx2 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl"))
    names.append("avx512");
  if (avx2) names.append("avx2");
#endif
  names.append("portable");
  return names;
}

}  // namespace
}  // namespace krylovqr

#define DEFINE_MODULE(name, variable) NB_MODULE(name, variable)

DEFINE_MODULE(MODULE_NAME, m) {
  using namespace krylovqr;
  m.attr("VECTOR_BYTES") = kVectorBytes;
  m.def("instruction_sets", &instruction_sets);
  m.def("threads", [] { return Pool::threads.load(); });
  m.def("set_threads", [](int count) { Pool::threads = std::max(count, 1); });
  for (const auto define : Bindings::all()) define(m);
}
