// The loops of smoothed aggregation. `SparseArrays` says what each computes.
//
// Throughout, row i leans on column j ≠ i with the weight w = −Re(a_ij / a_ii).
#include "building.hpp"

namespace krylovqr::building {
namespace {

using Reals = nb::ndarray<double, nb::ndim<1>, nb::c_contig>;
using Indices = nb::ndarray<Index, nb::ndim<1>, nb::c_contig>;

template <class V> INLINE V reciprocal(V a) { return a == V(0) ? V(0) : 1.0 / a; }
template <class V> INLINE double weight(V entry, V inverse) { return -std::real(times(entry, inverse)); }

// Each row's diagonal entry; and of the row divided by it, Σ a, Σ |a|, Σ |a|² and the largest weight.
void summarize(const Arrays& a, const Flat& diagonals, const Flat& sums, Reals moduli, Reals squares, Reals heaviest) {
  visit(a, [&](auto A) {
    using V = typename decltype(A)::Value;
    for_each_row(A, [&, diagonal = data<V>(diagonals), row_sum = data<V>(sums)](int64_t i) {
      const Index begin = A.starts[i], end = A.starts[i + 1], at = std::find(A.columns + begin, A.columns + end, i) - A.columns;
      const V inverse = reciprocal(diagonal[i] = at < end ? A.values[at] : V(0));
      V sum = 0;
      double modulus_sum = 0, square_sum = 0, most = 0;
      for (Index e = begin; e < end; ++e) {
        const V entry = times(A.values[e], inverse);
        sum += entry, modulus_sum += modulus(entry), square_sum += squared(entry), most = std::max(most, -std::real(entry));
      }
      row_sum[i] = sum, moduli(i) = modulus_sum, squares(i) = square_sum, heaviest(i) = most;
    });
  });
}

// Returns the number of aggregates. The greedy pass is sequential by nature, but skips most rows.
Index aggregate(const Arrays& a, const Flat& diagonals, Reals strengths, double threshold, double weakest_tie, Indices out) {
  return visit(a, [&](auto A) {
    using V = typename decltype(A)::Value;
    constexpr Index kNone = -1;
    const V* const diagonal = data<V>(diagonals);
    const double* const most = strengths.data();
    Index count = 0, *const aggregates = out.data();
    std::vector<Index> cores(A.n, kNone), neighbours(A.width);
    {
      nb::gil_scoped_release released;
      for (Index i = 0; i < A.n; ++i) {
        if (cores[i] != kNone || most[i] == 0) continue;
        const V sign = std::abs(diagonal[i]) * reciprocal(diagonal[i]);
        Index found = 0, taken = 0;
        for (Index e = A.starts[i], end = A.starts[i + 1]; e < end && !taken; ++e) {
          const Index j = A.columns[e];
          if (j >= A.n) continue;
          const bool strong = (most[j] > 0) & (weight(A.values[e], sign) >= threshold * most[i] * most[j]);
          neighbours[found] = j, found += strong, taken = strong & (cores[j] != kNone);
        }
        if (taken || !found) continue;
        for (Index f = 0; f < found; ++f) cores[neighbours[f]] = count;
        cores[i] = count++;
      }
    }
    for_each_row(A, [&](int64_t i) {
      Index joined = cores[i];
      if (joined == kNone && most[i] > 0) {
        const V sign = std::abs(diagonal[i]) * reciprocal(diagonal[i]);
        double best = weakest_tie * threshold * most[i] * most[i];
        for (Index e = A.starts[i], end = A.starts[i + 1]; e < end; ++e) {
          const double w = weight(A.values[e], sign);
          if (A.columns[e] < A.n && cores[A.columns[e]] != kNone && w > best) best = w, joined = cores[A.columns[e]];
        }
      }
      aggregates[i] = joined;
    });
    return count;
  });
}

Built interpolate(const Arrays& a, const Flat& diagonals, const Flat& sums, Reals floors, Indices of_column, double omega,
                  double cutoff, const Arrays& out, const Flat& room, int64_t limit) {
  return visit(a, [&](auto A) {
    using V = typename decltype(A)::Value;
    const Matrix<double> P(out);
    const V *const diagonal = data<V>(diagonals), *const row_sum = data<V>(sums);
    const Index* const aggregates = of_column.data();
    struct State {
      RowSum<double> row;  // shifted by one column, so that the first collects what no aggregate takes
      Zeros<Index> columns;
      Zeros<double> values;
    };
    auto new_state = [&] { return State{RowSum<double>(P.width + 1), Zeros<Index>(P.width + 1), Zeros<double>(P.width + 1)}; };
    return build(P, room, limit, new_state, [&](State& state, int64_t i, auto emit) {
      if (aggregates[i] < 0) return;
      const V inverse = reciprocal(diagonal[i]);
      const double least = floors(i), excess = std::max(std::real(row_sum[i]), 0.0);
      Index count = 0, *const columns = state.columns.get();
      double total = 0, largest = 0, all = 0, kept = 0, *const values = state.values.get();
      auto fill = [&](auto add) {
        for (Index e = A.starts[i], end = A.starts[i + 1]; e < end; ++e) {
          const double w = weight(A.values[e], inverse), strong = w >= least ? w : 0;
          total += strong, add(aggregates[A.columns[e]] + 1, omega * strong);
        }
        add(aggregates[i] + 1, (2 - omega) * total + (1 - omega) * excess);
      };
      state.row.sum(fill, [&](Index j, double value) {
        value = j ? value : 0;
        columns[count] = j - 1, values[count++] = value, all += value, largest = std::max(largest, std::abs(value));
      });
      for (Index c = 0; c < count; ++c) kept += values[c] = std::abs(values[c]) >= cutoff * largest ? values[c] : 0;
      const double factor = kept ? all / kept / (2 * total + excess) : 0;
      for (Index c = 0; c < count; ++c) emit(columns[c], values[c] ? factor * values[c] : 0);
    });
  });
}

// The trace of each block of size × size entries, given each column's node and component.
Built block_traces(const Arrays& a, int size, Indices nodes, Indices components, const Arrays& out, const Flat& room, int64_t limit) {
  return visit(a, [&](auto A) {
    using V = typename decltype(A)::Value;
    const Matrix<V> N(out);
    return build(N, room, limit, [&] { return RowSum<V>(N.width); }, [&](auto& row, int64_t node, auto emit) {
      auto fill = [&](auto add) {
        for (int c = 0; c < size; ++c)
          for (Index e = A.starts[node * size + c], end = A.starts[node * size + c + 1]; e < end; ++e)
            if (components(A.columns[e]) == c) add(nodes(A.columns[e]), A.values[e]);
      };
      row.sum(fill, emit);
    });
  });
}

const Bindings bindings{[](nb::module_& m) {
  m.def("summarize", &summarize);
  m.def("aggregate", &aggregate);
  m.def("interpolate", &interpolate);
  m.def("block_traces", &block_traces);
}};

}  // namespace
}  // namespace krylovqr::building
