// Factors and solves for stacks of small real matrices, (groups, rows, columns) with any strides,
// on which LAPACK spends more time in being called than in arithmetic. Each is worked on in a
// row-major copy. Their twins are in _space/small.py.
#include "bindings.hpp"
#include "small.hpp"

namespace krylovqr {
namespace {

using Stack = nb::ndarray<const double, nb::ndim<3>, nb::device::cpu>;

struct View {
  double* data;
  int rows, columns;
  int64_t down, across;

  template <class A> static View of(const A& stack, int64_t g) {
    return {const_cast<double*>(stack.data()) + g * stack.stride(0), int(stack.shape(1)), int(stack.shape(2)),
            stack.stride(1), stack.stride(2)};
  }
  double& operator()(int i, int j) const { return data[i * down + j * across]; }

  // Transposed about the other diagonal, which reverses products and keeps a triangle upper.
  View mirrored() const { return {&(*this)(rows - 1, columns - 1), columns, rows, -across, -down}; }

  Dense copy() const {
    Dense A(rows, columns);
    for (int i = 0; i < rows; ++i)
      for (int j = 0; j < columns; ++j) A[i][j] = (*this)(i, j);
    return A;
  }

  // From the leading rows of A.
  void assign(const Dense& A) const {
    for (int i = 0; i < rows; ++i)
      for (int j = 0; j < columns; ++j) (*this)(i, j) = A[i][j];
  }
};

template <class A> void require_shape(const A& stack, size_t groups, size_t rows, size_t columns) {
  require(stack.ndim() == 3 && stack.shape(0) == groups && stack.shape(1) == rows && stack.shape(2) == columns,
          "the stacks differ in shape");
}

template <class F> void for_each_group(const Stack& stack, F&& f) {
  const int64_t groups = stack.shape(0);
  if (!stack.size()) return;
  const int parts = int(std::min<int64_t>(Pool::parts_for(double(stack.size()) * stack.shape(2)), groups));
  Pool::run(parts, [&](int part) {
    for (int64_t g = groups * part / parts; g < groups * (part + 1) / parts; ++g) f(g);
  });
}

// The 2-norm of column j from row `top` down, safe from overflow and underflow.
double norm_of(const View& A, int j, int top = 0) {
  double sum = 0;
  for (int i = top; i < A.rows; ++i) sum += A(i, j) * A(i, j);
  if (sum > 1e-280 && std::isfinite(sum)) return std::sqrt(sum);
  double norm = 0;
  for (int i = top; i < A.rows; ++i) norm = std::hypot(norm, A(i, j));
  return norm;
}

// X ← R⁻¹·X for an upper triangular R.
void back_substitute(const View& R, Dense& X) {
  for_each_piece<double>(X.columns, [&](auto piece) {
    using Piece = decltype(piece);
    for (int i = X.rows - 1; i >= 0; --i) {
      typename Piece::Vector x[Piece::vectors];
      UNROLL for (int v = 0; v < Piece::vectors; ++v) x[v] = piece.load(X[i], v);
      for (int l = X.rows - 1; l > i; --l) {
        UNROLL for (int v = 0; v < Piece::vectors; ++v) x[v] -= R(i, l) * piece.load(X[l], v);
      }
      UNROLL for (int v = 0; v < Piece::vectors; ++v) piece.store(X[i], v, x[v] / R(i, i));
    }
  });
}

// A ← (I − τ·u·uᵀ)·A, with the u that clears column j below the diagonal.
void clear_column(Dense& A, int j, double* u) {
  int end = A.rows;
  while (end > j + 1 && A[end - 1][j] == 0) --end;  // a Hessenberg matrix has short columns
  if (end == j + 1) return;
  const double top = A[j][j], pivot = -std::copysign(norm_of({A[0], end, A.columns, A.columns, 1}, j, j), top);
  const double tau = (pivot - top) / pivot;
  u[j] = 1, A[j][j] = pivot;
  for (int i = j + 1; i < end; ++i) u[i] = A[i][j] / (top - pivot), A[i][j] = 0;
  for_each_piece<double>(A.columns - j - 1, [&](auto piece) {
    using Piece = decltype(piece);
    typename Piece::Vector w[Piece::vectors] = {};
    const int64_t pitch = A.columns;
    double* const corner = A[0] + j + 1;
    for (int i = j; i < end; ++i) {
      UNROLL for (int v = 0; v < Piece::vectors; ++v) w[v] += u[i] * piece.load(corner + i * pitch, v);
    }
    for (int i = j; i < end; ++i) {
      const double c = tau * u[i];
      double* const row = corner + i * pitch;
      UNROLL for (int v = 0; v < Piece::vectors; ++v) piece.store(row, v, piece.load(row, v) - c * w[v]);
    }
  });
}

// out = Ωᴴ·M, for the unitary Ω that makes M's first `count` columns triangular; as many rows as
// `out` has. Entries that are not finite count as zero.
void triangularized(const Stack& M, int count, const Result& out) {
  require(out.ndim() == 3 && out.shape(1) <= M.shape(1) && size_t(count) <= M.shape(2), "M is too small");
  require_shape(out, M.shape(0), out.shape(1), M.shape(2));
  for_each_group(M, [&](int64_t g) {
    Dense A = View::of(M, g).copy();
    for (double& x : A.entries) x = std::isfinite(x) ? x : 0;
    std::vector<double> u(A.rows);
    for (int j = 0; j < std::min(count, A.rows); ++j) clear_column(A, j, u.data());
    View::of(out, g).assign(A);
  });
}

// out = R⁻¹·B, or B·R⁻¹.
void substitute(const Stack& R, const Stack& B, bool from_right, const Result& out) {
  require_shape(R, B.shape(0), B.shape(1 + from_right), B.shape(1 + from_right));
  require_shape(out, B.shape(0), B.shape(1), B.shape(2));
  for_each_group(B, [&](int64_t g) {
    const auto oriented = [&](View A) { return from_right ? A.mirrored() : A; };
    Dense X = oriented(View::of(B, g)).copy();
    back_substitute(oriented(View::of(R, g)), X);
    oriented(View::of(out, g)).assign(X);
  });
}

// out = the last columns of R's inverse, once R's columns have norm 1 and its pivots are at least `least`.
void scaled_inverse(const Stack& R, double least, const Result& out) {
  const int m = R.shape(1);
  require_shape(R, R.shape(0), m, m);
  require(out.ndim() == 3 && out.shape(2) <= size_t(m), "R is too small");
  require_shape(out, R.shape(0), m, out.shape(2));
  for_each_group(R, [&](int64_t g) {
    const View given = View::of(R, g);
    Dense S(m, m), X(m, out.shape(2));
    for (int j = 0; j < m; ++j) {
      const double scale = 1 / std::max(norm_of(given, j), 1e-300);
      for (int i = 0; i <= j; ++i) S[i][j] = given(i, j) * scale;
      if (std::abs(S[j][j]) < least) S[j][j] = least;
    }
    for (int j = 0; j < X.columns; ++j) X[m - X.columns + j][j] = 1;
    back_substitute({S[0], m, m, m, 1}, X);
    View::of(out, g).assign(X);
  });
}

void column_norms(const Stack& M, const Result& out) {
  require(out.size() == M.shape(0) * M.shape(2), "expected a norm for each column");
  double* norm = out.data();
  for (size_t g = 0; g < M.shape(0); ++g)
    for (size_t j = 0; j < M.shape(2); ++j) *norm++ = norm_of(View::of(M, g), j);
}

const Bindings bindings([](nb::module_& m) {
  m.def("stack_triangularized", &triangularized);
  m.def("stack_substitute", &substitute);
  m.def("stack_scaled_inverse", &scaled_inverse);
  m.def("stack_column_norms", &column_norms);
});

}  // namespace
}  // namespace krylovqr
