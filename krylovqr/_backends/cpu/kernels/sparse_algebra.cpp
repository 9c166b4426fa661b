// Products, transposes and renumberings of CSR matrices. `SparseArrays` says what each computes.
#include <numeric>

#include "building.hpp"

namespace krylovqr::building {
namespace {

template <class A, class B> using Product = decltype(typename A::Value() * typename B::Value());

// Adds weight·B[row, :].
template <class V, class Weight, class Add> INLINE void add_row(const Matrix<V>& B, Index row, Weight weight, Add&& add) {
  for (Index e = B.starts[row], end = B.starts[row + 1]; e < end; ++e) add(B.columns[e], times(weight, B.values[e]));
}

Built add(const Arrays& a, const Arrays& b, const Arrays& out, const Flat& room, int64_t limit) {
  return visit(a, [&](auto A) {
    using V = typename decltype(A)::Value;
    const Matrix<V> B(b);
    return build(Matrix<V>(out), room, limit, [&] { return RowSum<V>(A.width); }, [&](auto& row, int64_t i, auto emit) {
      row.sum([&](auto add) { add_row(A, i, 1.0, add), add_row(B, i, 1.0, add); }, emit);
    });
  });
}

Built multiply(const Arrays& a, const Arrays& b, const Arrays& out, const Flat& room, int64_t limit) {
  return visit(a, [&](auto A) {
    return visit(b, [&](auto B) {
      using V = Product<decltype(A), decltype(B)>;
      return build(Matrix<V>(out), room, limit, [&] { return RowSum<V>(B.width); }, [&](auto& row, int64_t i, auto emit) {
        row.sum([&](auto add) { add_row(A, i, 1.0, [&](Index j, auto value) { add_row(B, j, value, add); }); }, emit);
      });
    });
  });
}

// (R·A)·P, of which R·A exists one row at a time.
Built multiply_three(const Arrays& r, const Arrays& a, const Arrays& p, const Arrays& out, const Flat& room, int64_t limit) {
  return visit(a, [&](auto A) {
    return visit(p, [&](auto P) {
      using V = Product<decltype(A), decltype(P)>;
      const decltype(P) R(r);
      auto new_sums = [&] { return std::pair(RowSum<V>(A.width), RowSum<V>(P.width)); };
      return build(Matrix<V>(out), room, limit, new_sums, [&](auto& sums, int64_t i, auto emit) {
        auto row_of_RA = [&](auto add) { add_row(R, i, 1.0, [&](Index j, auto value) { add_row(A, j, value, add); }); };
        sums.second.sum([&](auto add) { sums.first.sum(row_of_RA, [&](Index j, V value) { add_row(P, j, value, add); }); }, emit);
      });
    });
  });
}

// A counting sort by columns. Each thread counts its own rows, so threads are limited to the mean column length.
void transpose(const Arrays& a, const Arrays& out) {
  visit(a, [&](auto A) {
    const decltype(A) T(out);
    nb::gil_scoped_release released;
    const Shares shares(A.starts, A.n, int(std::min<int64_t>(1 + A.nonzeros() / (A.width + 1), 1 << 10)));
    const Zeros<Index> counts(shares.parts * A.width);
    Pool::run(shares.parts, [&](int part) {
      Index* const count = counts.get() + part * A.width;
      for (Index e = A.starts[shares[part].begin], end = A.starts[shares[part].end]; e < end; ++e) ++count[A.columns[e]];
    });
    Index total = T.starts[0] = 0;
    for (int64_t j = 0; j < A.width; T.starts[++j] = total)
      for (int part = 0; part < shares.parts; ++part) total += std::exchange(counts.get()[part * A.width + j], total);
    Pool::run(shares.parts, [&](int part) {
      Index* const next = counts.get() + part * A.width;
      const Rows rows = shares[part];
      for (Index i = rows.begin; i < rows.end; ++i)
        for (Index e = A.starts[i], end = A.starts[i + 1]; e < end; ++e) {
          const Index place = next[A.columns[e]]++;
          T.columns[place] = i, T.values[place] = A.values[e];
        }
    });
  });
}

// Sorts keys that all differ. In a short row, counting each key's rank needs no branches.
INLINE void sort_keys(int64_t* keys, Index length) {
  constexpr int kShortRow = 64;
  if (std::is_sorted(keys, keys + length)) return;
  if (length > kShortRow) return std::sort(keys, keys + length);
  int64_t given[kShortRow];
  std::copy_n(keys, length, given);
  for (Index e = 0; e < length; ++e) {
    int64_t rank = 0;
    for (Index other = 0; other < length; ++other) rank += given[other] < given[e];
    keys[rank] = given[e];
  }
}

// Row i is A's row order[i], with column j moved to places[j]; sorted, and with duplicates summed.
Built canonical(const Arrays& a, const std::optional<Flat>& rows, const std::optional<Flat>& columns, const Arrays& out,
           const Flat& room, int64_t limit) {
  const Index *order = rows ? data<Index>(*rows) : nullptr, *places = columns ? data<Index>(*columns) : nullptr;
  return visit(a, [&](auto A) {
    using V = typename decltype(A)::Value;
    constexpr int kRowsAhead = 8;
    return build(Matrix<V>(out), room, limit, [&] { return Zeros<int64_t>(A.nonzeros()); }, [&](auto& scratch, int64_t i, auto emit) {
      if (order && i + 2 * kRowsAhead < A.n) {
        const Index soon = A.starts[order[i + kRowsAhead]];
        __builtin_prefetch(A.starts + order[i + 2 * kRowsAhead]);
        UNROLL for (int line = 0; line < 2; ++line) __builtin_prefetch(A.columns + soon + line * kCacheLine / sizeof(Index));
        UNROLL for (int line = 0; line < 3; ++line) __builtin_prefetch(A.values + soon + line * kCacheLine / sizeof(V));
      }
      const Index row = order ? order[i] : i, length = A.length(row), *js = A.columns + A.starts[row];
      const V* values = A.values + A.starts[row];
      if (!places && std::adjacent_find(js, js + length, std::greater_equal<>()) == js + length) {
        for (Index e = 0; e < length; ++e) emit(js[e], values[e]);
        return;
      }
      int64_t* const keys = scratch.get();  // the column, and below it the entry
      for (Index e = 0; e < length; ++e) keys[e] = int64_t(places ? places[js[e]] : js[e]) << 32 | e;
      sort_keys(keys, length);
      for (Index e = 0; e < length;) {
        const Index j = keys[e] >> 32;
        V sum = values[uint32_t(keys[e++])];
        while (e < length && keys[e] >> 32 == j) sum += values[uint32_t(keys[e++])];
        emit(j, sum);
      }
    });
  });
}

// The values of diag(left)·A·diag(right) + diag(shift), in A's pattern.
void scale(const Arrays& a, const Flat& left, const Flat& right, const std::optional<Flat>& shift, const Flat& out) {
  visit(a, [&](auto A) {
    using V = typename decltype(A)::Value;
    const V *l = data<V>(left), *r = data<V>(right), *s = shift ? data<V>(*shift) : nullptr;
    V* const values = data<V>(out);
    for_each_row(A, [&](int64_t i) {
      const V factor = l[i], addends[2] = {V(0), s ? s[i] : V(0)};
      for (Index e = A.starts[i], end = A.starts[i + 1]; e < end; ++e)
        values[e] = times(times(factor, A.values[e]), r[A.columns[e]]) + addends[A.columns[e] == i];
    });
  });
}

// Breadth first from row 0, and on from the first row not yet reached. Columns beyond the rows are ignored.
void breadth_first(const Flat& row_starts, const Flat& entry_columns, const Flat& out) {
  nb::gil_scoped_release released;
  constexpr int kRowsAhead = 6;
  const Index *starts = data<Index>(row_starts), *columns = data<Index>(entry_columns), n = row_starts.size() - 1;
  std::vector<Index> queue(n + 1);
  std::vector<uint8_t> unseen(n + 1, 1);
  unseen[n] = 0;
  for (Index head = 0, tail = 0, seed = 0; head < n; ++head) {
    if (head == tail) {
      while (!unseen[seed]) ++seed;
      queue[tail++] = seed, unseen[seed] = 0;
    }
    if (head + 2 * kRowsAhead < tail) {
      __builtin_prefetch(starts + queue[head + 2 * kRowsAhead]);
      UNROLL for (int line = 0; line < 2; ++line)
        __builtin_prefetch(columns + starts[queue[head + kRowsAhead]] + line * kCacheLine / sizeof(Index));
    }
    for (Index e = starts[queue[head]], end = starts[queue[head] + 1]; e < end; ++e) {
      const Index j = queue[tail] = std::min(columns[e], n);
      tail += std::exchange(unseen[j], 0);
    }
  }
  std::copy_n(queue.begin(), n, data<Index>(out));
}

// out[i, :] = X[rows[i], :], for blocks that may differ in precision.
void take_rows(const Array& x, const Flat& rows, const Array& out) {
  with_real_type(x, [&](auto real) {
    constexpr int kRowsAhead = 16;
    const auto X = panel<decltype(real)>(x);
    const Index* const from = data<Index>(rows);
    auto into = [&](auto Y) {
      require(Y.k == X.k && rows.dtype() == nb::dtype<Index>(), "expected blocks of one width, and 32-bit indices");
      auto stage = [&](int, Rows some) {
        for (int64_t i = some.begin; i < some.end; ++i) {
          const auto* const soon = X.row(from[std::min(i + kRowsAhead, Y.n - 1)]);
          for (int c = 0; c < X.k; c += kCacheLine / sizeof(real)) __builtin_prefetch(soon + c);
          for (int c = 0; c < X.k; ++c) Y.row(i)[c] = X.row(from[i])[c];
        }
      };
      sweep(Y.n, 1024, Pool::parts_for(double(Y.n) * Y.k), stage);
    };
    holds<float>(out) ? into(panel<float>(out, rows.size())) : into(panel<double>(out, rows.size()));
  });
}

const Bindings bindings{[](nb::module_& m) {
  using nb::arg;
  m.def("add_matrices", &add);
  m.def("multiply", &multiply);
  m.def("multiply_three", &multiply_three);
  m.def("transpose", &transpose);
  m.def("canonical", &canonical, arg(), arg().none(), arg().none(), arg(), arg(), arg());
  m.def("scale", &scale, arg(), arg(), arg(), arg().none(), arg());
  m.def("breadth_first", &breadth_first);
  m.def("take_rows", &take_rows);
}};

}  // namespace
}  // namespace krylovqr::building
