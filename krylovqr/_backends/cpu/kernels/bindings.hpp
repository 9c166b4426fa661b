// What the Python bindings share. Python prepares the small matrices and allocates every output.
#pragma once

#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/complex.h>
#include <nanobind/stl/optional.h>
#include <nanobind/stl/pair.h>
#include <nanobind/stl/vector.h>

#include <optional>
#include <stdexcept>

#include "sum.hpp"
#include "tall.hpp"

namespace nb = nanobind;

namespace krylovqr {

// Each .cpp file holds one of these, which defines its functions in the module.
struct Bindings {
  using Define = void (*)(nb::module_&);
  Bindings(Define define) { all().push_back(define); }
  static std::vector<Define>& all() {
    static std::vector<Define> defines;
    return defines;
  }
};

using Array = nb::ndarray<nb::ro, nb::device::cpu>;
using Flat = nb::ndarray<nb::ro, nb::ndim<1>, nb::c_contig, nb::device::cpu>;
using Small = nb::ndarray<const double, nb::c_contig, nb::device::cpu>;
using Result = nb::ndarray<double, nb::c_contig, nb::device::cpu>;
using Scalar = std::complex<double>;
using Terms = std::vector<std::pair<Scalar, Array>>;

inline void require(bool condition, const char* what) {
  if (!condition) throw std::invalid_argument(what);
}

template <class A> bool is_complex(const A& array) { return array.dtype().code == uint8_t(nb::dlpack::dtype_code::Complex); }
template <class T, class A> bool holds(const A& array) {
  return array.dtype() == nb::dtype<T>() || array.dtype() == nb::dtype<std::complex<T>>();
}

template <class T> Panel<T> panel(const Array& array, int64_t n = -1) {
  const int dims = array.ndim(), parts = 1 + is_complex(array);
  require(holds<T>(array) && (dims == 2 || dims == 3), "expected a block or panel of the operands' dtype");
  const int64_t rows = array.shape(dims - 2), k = array.shape(dims - 1);
  require(n < 0 || rows == n, "operands differ in length");
  require(rows * k == 0 || ((k == 1 || array.stride(dims - 1) == 1) && (rows == 1 || array.stride(dims - 2) == k)),
          "blocks must be C-contiguous");
  return {static_cast<T*>(const_cast<void*>(array.data())), dims == 3 ? int(array.shape(0)) : 1,
          dims == 3 ? array.stride(0) * parts : 0, rows, int(k * parts)};
}

template <class T> Panel<T> panel(const std::optional<Array>& array, int64_t n) {
  return array ? panel<T>(*array, n) : Panel<T>{};
}

// Calls f(T{}) without the GIL, for the real type T beneath the array's dtype.
template <class F> void with_real_type(const Array& array, F&& f) {
  nb::gil_scoped_release released;
  holds<float>(array) ? f(float{}) : f(double{});
}

template <class T> Sum<T> sum_of(Scalar alpha, const Terms& terms, int64_t n) {
  require(terms.size() <= 3, "expected at most three more terms");
  Sum<T> sum(alpha);
  for (const auto& [c, Y] : terms) sum.append(c, panel<T>(Y, n).data);
  return sum;
}

template <class T> T* data(const Flat& array) { return static_cast<T*>(const_cast<void*>(array.data())); }

}  // namespace krylovqr
