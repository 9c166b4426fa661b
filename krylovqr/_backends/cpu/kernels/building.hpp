// Builds CSR matrices row by row on all threads. The result never depends on their number.
#pragma once

#include <cstdlib>
#include <tuple>

#include <nanobind/stl/tuple.h>

#include "bindings.hpp"

namespace krylovqr::building {

using Index = int32_t;
using Complex = std::complex<double>;
using Arrays = std::tuple<Flat, Flat, Flat, int64_t>;  // starts, columns, values, and the number of columns

template <class V> struct Matrix {
  using Value = V;
  Index *starts, *columns;
  V* values;
  int64_t n, width;

  explicit Matrix(const Arrays& arrays)
      : starts(data<Index>(std::get<0>(arrays))), columns(data<Index>(std::get<1>(arrays))),
        values(data<V>(std::get<2>(arrays))), n(int64_t(std::get<0>(arrays).size()) - 1), width(std::get<3>(arrays)) {
    require(std::get<0>(arrays).dtype() == nb::dtype<Index>() && std::get<1>(arrays).dtype() == nb::dtype<Index>() &&
                std::get<2>(arrays).dtype() == nb::dtype<V>(), "expected 32-bit indices, and values of another dtype");
  }
  int64_t nonzeros() const { return starts[n]; }
  Index length(int64_t i) const { return starts[i + 1] - starts[i]; }
};

// Calls f(matrix) for real or complex values in double precision.
template <class F> auto visit(const Arrays& A, F&& f) {
  return is_complex(std::get<2>(A)) ? f(Matrix<Complex>(A)) : f(Matrix<double>(A));
}

// The standard library's complex product and modulus spend most of their time on Inf and NaN.
template <class A, class B> INLINE auto times(A a, B b) { return a * b; }
INLINE Complex times(Complex a, Complex b) {
  return {a.real() * b.real() - a.imag() * b.imag(), a.real() * b.imag() + a.imag() * b.real()};
}
INLINE double squared(double a) { return a * a; }
INLINE double squared(Complex a) { return a.real() * a.real() + a.imag() * a.imag(); }
INLINE double modulus(double a) { return std::abs(a); }
INLINE double modulus(Complex a) { return std::sqrt(squared(a)); }  // for numbers of moderate size

// Rows cut into parts of equally many entries.
struct Shares {
  const Index* starts;
  int64_t n;
  int parts;

  Shares(const Index* starts, int64_t n, int most_parts = 1 << 30)
      : starts(starts), n(n), parts(std::min(Pool::parts_for(starts[n] + n), most_parts)) {}
  Rows operator[](int part) const { return {cut(part), cut(part + 1)}; }
  int64_t cut(int part) const {
    return part == parts ? n : std::lower_bound(starts, starts + n, int64_t(starts[n]) * part / parts) - starts;
  }
};

template <class V, class F> void for_each_row(const Matrix<V>& A, F&& f) {
  nb::gil_scoped_release released;
  const Shares shares(A.starts, A.n);
  Pool::run(shares.parts, [&](int part) {
    const Rows rows = shares[part];
    for (int64_t i = rows.begin; i < rows.end; ++i) f(i);
  });
}

// Zeros, whose pages the system provides only where they are touched.
template <class T> class Zeros {
 public:
  explicit Zeros(int64_t count) : items_(static_cast<T*>(std::calloc(count + 1, sizeof(T))), std::free) {
    if (!items_) throw std::bad_alloc();
  }
  T* get() const { return items_.get(); }

 private:
  std::unique_ptr<T, void (*)(void*)> items_;
};

// One sparse row as a sum of entries. Adding one takes no branch, which could not be predicted.
template <class V> class RowSum {
 public:
  explicit RowSum(int64_t width) : values_(width), row_of_(width), columns_(width) {}

  // Runs fill(add) and then take(column, value) for each column met, in the order of first meeting.
  template <class Fill, class Take> INLINE void sum(Fill&& fill, Take&& take) {
    V* const __restrict values = values_.get();
    Index *const __restrict row_of = row_of_.get(), *const __restrict columns = columns_.get();
    const Index row = ++row_;
    int64_t count = 0;
    fill([&](Index j, V value) __attribute__((always_inline)) {
      columns[count] = j;
      count += row_of[j] != row;
      row_of[j] = row;
      values[j] += value;
    });
    for (int64_t c = 0; c < count; ++c) take(columns[c], std::exchange(values[columns[c]], V(0)));
  }

 private:
  Zeros<V> values_;
  Zeros<Index> row_of_, columns_;
  alignas(2 * kCacheLine) Index row_ = 0;
};

// Fills `out` with the rows that make(state, i, emit) emits, where each thread has a state of its own.
//
// Row i is expected at about room[i]. Returns the number of entries. If a thread's rows need more
// than their room, only out.starts is right, and `fitted` is false. It gives up beyond `limit`.
using Built = std::pair<int64_t, bool>;  // entries, fitted

template <class V, class NewState, class Make>
Built build(const Matrix<V>& out, const Flat& room, int64_t limit, NewState&& new_state, Make&& make) {
  nb::gil_scoped_release released;
  const Shares shares(data<Index>(room), out.n);
  std::vector<decltype(new_state())> states;
  for (int part = 0; part < shares.parts; ++part) states.push_back(new_state());
  std::vector<int64_t> counts(shares.parts);

  Pool::run(shares.parts, [&](int part) {
    const Rows rows = shares[part];
    const int64_t first = shares.starts[rows.begin], capacity = shares.starts[rows.end] - first;
    Index* const __restrict columns = out.columns + first;
    V* const __restrict values = out.values + first;
    int64_t count = 0;
    for (int64_t i = rows.begin; i < rows.end && count <= limit; ++i) {
      make(states[part], i, [&](Index j, V value) __attribute__((always_inline)) {
        if (count < capacity) columns[count] = j, values[count] = value;
        count += value != V(0);
      });
      out.starts[i + 1] = Index(count);
    }
    counts[part] = count;
  });

  int64_t total = 0;
  bool fitted = true;
  out.starts[0] = 0;
  for (int part = 0; part < shares.parts && total <= limit; total += counts[part++]) {  // close the gaps
    const Rows rows = shares[part];
    const int64_t first = shares.starts[rows.begin];
    fitted &= counts[part] <= shares.starts[rows.end] - first;
    if (fitted && total < first) {
      std::copy_n(out.columns + first, counts[part], out.columns + total);
      std::copy_n(out.values + first, counts[part], out.values + total);
    }
    if (total && total + counts[part] <= limit)
      for (int64_t i = rows.begin; i < rows.end; ++i) out.starts[i + 1] += Index(total);
  }
  return {total, fitted};
}

}  // namespace krylovqr::building
