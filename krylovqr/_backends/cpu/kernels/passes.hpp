// The passes that both Python and the queue call. arrays.py says what they do.
#pragma once

#include "bindings.hpp"

namespace krylovqr {

// A CSR matrix, perhaps with the arrays of a `Diagonals` or a `Padded` copy.
struct Matrix {
  struct Slices {
    Flat starts, columns, values;
  };
  Flat starts, columns, values;
  Slices diagonals, padded;
  Flat skipped;
};

void product_inner(const Matrix& matrix, const Array& x, const Array& out, Result G);
void inner(const Array& u, const Array& v, Result G);
void combine(const Array& v, Small C, const Array& out, const std::optional<Array>& add, std::optional<Result> G);
void advance(const Array& x, const Array& s, const Array& z, Small step, Small beta);

}  // namespace krylovqr
