// The passes that both Python and the queue call. arrays.py says what they do.
#pragma once

#include "bindings.hpp"
#include "sparse.hpp"

namespace krylovqr {

struct Matrix {
  Flat starts, columns, values;
  Flat slice_starts, slice_columns, slice_values;  // of `Diagonals`, or empty

  // Calls f(sparse, T{}) without the GIL.
  template <class F> void visit(const Array& block, F&& f) const {
    with_real_type(block, [&](auto real) {
      using T = decltype(real);
      require(holds<T>(values) && is_complex(values) <= is_complex(block), "the matrix was prepared for another dtype");
      auto with_index = [&](auto index) {
        using Index = decltype(index);
        const Csr<T, Index> csr{data<Index>(starts), data<Index>(columns), data<T>(values), is_complex(values),
                                int64_t(starts.size()) - 1};
        f(Sparse<T, Index>{csr, {data<int64_t>(slice_starts), data<int64_t>(slice_columns), data<T>(slice_values)}}, real);
      };
      starts.itemsize() == 4 ? with_index(int32_t{}) : with_index(int64_t{});
    });
  }
};

void product_inner(const Matrix& matrix, const Array& x, const Array& out, Result G);
void inner(const Array& u, const Array& v, Result G);
void combine(const Array& v, Small C, const Array& out, const std::optional<Array>& add, std::optional<Result> G);
void advance(const Array& x, const Array& s, const Array& z, Small step, Small turn);

}  // namespace krylovqr
