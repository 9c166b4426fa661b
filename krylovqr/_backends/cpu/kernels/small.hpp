// Small row-major matrices. A complex one is held in the real form of real_form.py, on which
// products, inverses and Cholesky factors are those of the real matrix, and ᴴ is ᵀ.
#pragma once

#include <algorithm>
#include <cmath>
#include <vector>

namespace krylovqr {

struct Dense {
  int rows, columns;
  std::vector<double> entries;

  Dense(int rows, int columns, double value = 0) : rows(rows), columns(columns), entries(size_t(rows) * columns, value) {}
  static Dense identity(int size) {
    Dense I(size, size);
    for (int i = 0; i < size; ++i) I[i][i] = 1;
    return I;
  }

  double* operator[](int row) { return entries.data() + size_t(row) * columns; }
  const double* operator[](int row) const { return entries.data() + size_t(row) * columns; }

  void fill(double value) { std::fill(entries.begin(), entries.end(), value); }
  bool is_finite() const { return std::all_of(entries.begin(), entries.end(), [](double x) { return std::isfinite(x); }); }
  bool is_zero() const { return std::all_of(entries.begin(), entries.end(), [](double x) { return x == 0; }); }

  // The largest magnitude; NaN if there is one.
  double largest() const {
    double most = 0;
    for (double x : entries) most = std::isnan(x) ? x : std::max(most, std::abs(x));
    return most;
  }

  Dense adjoint() const {
    Dense T(columns, rows);
    for (int i = 0; i < rows; ++i)
      for (int j = 0; j < columns; ++j) T[j][i] = (*this)[i][j];
    return T;
  }

  Dense square(int top, int left, int size) const {
    Dense part(size, size);
    for (int i = 0; i < size; ++i) std::copy_n((*this)[top + i] + left, size, part[i]);
    return part;
  }

  void set(int top, int left, const Dense& part) {
    for (int i = 0; i < part.rows; ++i) std::copy_n(part[i], part.columns, (*this)[top + i] + left);
  }
};

// y += c·x
inline void add_multiple(double* __restrict y, double c, const double* __restrict x, int count) {
  for (int j = 0; j < count; ++j) y[j] += c * x[j];
}

inline Dense operator+(Dense A, const Dense& B) {
  add_multiple(A[0], 1, B[0], A.entries.size());
  return A;
}

inline Dense operator*(double c, Dense A) {
  for (double& x : A.entries) x *= c;
  return A;
}

inline Dense operator*(const Dense& A, const Dense& B) {
  Dense C(A.rows, B.columns);
  for (int l = 0; l < A.columns; ++l)
    for (int i = 0; i < A.rows; ++i) add_multiple(C[i], A[i][l], B[l], B.columns);
  return C;
}

// A⁻¹·B by elimination with row pivoting; not finite if A is singular.
inline Dense left_divide(Dense A, Dense B) {
  const int m = A.rows, k = B.columns;
  for (int j = 0; j < m; ++j) {
    int pivot = j;
    for (int i = j + 1; i < m; ++i)
      if (std::abs(A[i][j]) > std::abs(A[pivot][j])) pivot = i;
    if (pivot != j) std::swap_ranges(A[j], A[j] + m, A[pivot]), std::swap_ranges(B[j], B[j] + k, B[pivot]);
    for (int i = j + 1; i < m; ++i) {
      const double factor = -A[i][j] / A[j][j];
      add_multiple(A[i], factor, A[j], m), add_multiple(B[i], factor, B[j], k);
    }
  }
  for (int j = m - 1; j >= 0; --j) {
    const double pivot = A[j][j];
    for (int l = 0; l < k; ++l) B[j][l] /= pivot;
    for (int i = 0; i < j; ++i) add_multiple(B[i], -A[i][j], B[j], k);
  }
  return B;
}

inline Dense inverse_of(const Dense& A) { return left_divide(A, Dense::identity(A.rows)); }

// The upper triangular R with RᴴR = G; not finite unless G is positive definite.
inline Dense cholesky_of(Dense G) {
  for (int j = 0, m = G.rows; j < m; ++j) {
    const double root = std::sqrt(G[j][j]);
    for (int l = 0; l < m; ++l) G[j][l] = l < j ? 0 : G[j][l] / root;
    for (int i = j + 1; i < m; ++i) add_multiple(G[i] + i, -G[j][i], G[j] + i, m - i);
  }
  return G;
}

// A ← (I − 2·v·vᵀ/vᵀv)·A
inline void reflect(const Dense& v, Dense& A) {
  const Dense w = (-2 / (v * v.adjoint())[0][0]) * (v * A);
  for (int i = 0; i < A.rows; ++i) add_multiple(A[i], v[0][i], w[0], A.columns);
}

// A ← Ωᴴ·A for the unitary Ω that makes A's first `count` columns triangular, where a number has
// `parts` real ones. A complex reflection is two real ones, along v and i·v.
inline void triangularize(Dense& A, int count, int parts) {
  for (int j = 0; j < count; j += parts) {
    Dense v(1, A.rows);
    for (int i = j; i < A.rows; ++i) v[0][i] = A[i][j];
    const double scale = v.largest();
    if (scale == 0) continue;
    for (double& x : v.entries) x /= scale;
    const double norm = std::sqrt((v * v.adjoint())[0][0]), top = std::hypot(v[0][j], parts == 2 ? v[0][j + 1] : 0);
    for (int p = 0; p < parts; ++p) v[0][j + p] += norm * (top > 0 ? v[0][j + p] / top : p == 0);
    reflect(v, A);
    if (parts == 2) {
      for (int i = j; i < A.rows; i += 2) std::swap(v[0][i], v[0][i + 1]), v[0][i] *= -1;
      reflect(v, A);
    }
    for (int i = j + parts; i < A.rows; ++i) std::fill_n(A[i] + j, parts, 0.0);
  }
}

}  // namespace krylovqr
