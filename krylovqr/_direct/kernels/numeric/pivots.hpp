// Eliminates one strip of a front: F = L·D·Uᵀ, with unit triangles, and blocks of order 1 or 2 in D.
// A front has two sides: its lower triangle, which becomes L, and its transposed upper one, which becomes U.
// A symmetric front stores only the first, since U is L or its conjugate.
// Pivots are sought within the strip's square, so that the pattern of the factors stays as it was planned.
#pragma once

#include <limits>

#include "dense.hpp"

namespace krylovqr {

// D⁻¹ by its diagonal and subdiagonal, and the row that each pivot came from.
template <class T> struct Pivots {
  T *inverse, *coupling;
  Node* origins;

  Pivots from(Node j) const { return {inverse + j, coupling + j, origins + j}; }
};

struct PivotRule {
  bool symmetric, hermitian;
  double sign;  // of a perturbation
};

// How many pivots were moved, and how many of those were zero along with their row or column.
struct Perturbations {
  Node moved = 0, zero = 0;
};

template <class T> class Strip {
 public:
  using R = Real<T>;

  // The strip starts at column `start` of a front with these sides, and `pivots` starts where it does.
  Strip(const Trapezoid<T> (&sides)[2], Node start, Node width, Pivots<T> pivots, PivotRule rule)
      : front_(sides[0]), start_(start), width_(width), height_(front_.height - start), pivots_(pivots), rule_(rule),
        L_{sides[0].at(start, start), height_}, U_{sides[1].at(start, start), height_} {}

  Perturbations factor_square() {
    rule_.symmetric ? factor_symmetric() : factor_general();
    return perturbed_;
  }

  // Turns some rows below the square into rows of L, or of U, and leaves their product with D in Y.
  void solve_rows(int side, Node first, Node rows, Dense<T> Y) const {
    constexpr Node kAcross = 4;
    const Dense<T> X = (side ? U_ : L_).from(first, 0), other = side ? L_ : U_;
    for (Node j = 1; j < width_; ++j) {  // X ← X·other⁻ᵀ
      const Node known = j / kAcross * kAcross;
      if (j == known) subtract_small<T>({X.from(0, j), X, other.from(j, 0), rows, std::min(kAcross, width_ - j), j, rule_.hermitian});
      else subtract_small<T>({X.from(0, j), X.from(0, known), other.from(j, known), rows, 1, j - known, rule_.hermitian});
    }
    for (Node j = 0; j < width_;) j += divide(j, X.from(0, j), Y.from(first, j), rows);
  }

 private:
  static constexpr R kEps = std::numeric_limits<R>::epsilon();
  // A pivot serves if it has this share of the largest entry that could take its place.
  static constexpr R kThreshold = 0.5;

  struct Largest { R size; Node at; };

  // Y = X and X ← X·D⁻¹, for the block of D that starts at j. Returns its order.
  NOINLINE Node divide(Node j, Dense<T> X, Dense<T> Y, Node rows) const {
    const T e11 = pivots_.inverse[j], e21 = pivots_.coupling[j];
    T *__restrict x = X.data, *__restrict y = Y.data;
    if (e21 == T(0)) {
      for (Node i = 0; i < rows; ++i) y[i] = x[i], x[i] = times(x[i], e11);
      return 1;
    }
    const T e12 = conjugate_if(rule_.hermitian, e21), e22 = pivots_.inverse[j + 1];
    T *__restrict x2 = &X(0, 1), *__restrict y2 = &Y(0, 1);
    for (Node i = 0; i < rows; ++i) {
      const T a = y[i] = x[i], b = y2[i] = x2[i];
      x[i] = times(a, e11) + times(b, e21), x2[i] = times(a, e12) + times(b, e22);
    }
    return 2;
  }

  void factor_symmetric() {
    R buffer[2 * kStrip * (1 + kComplex<T>)];
    const Dense<T> Y{reinterpret_cast<T*>(buffer), kStrip};
    for (Node k = 0, next; k < width_; k = next) {
      next = k + choose_symmetric(k);
      next == k + 1 ? invert_single(k) : invert_pair(k);
      const Node rest = width_ - next;
      if (rest == 0) break;
      divide(k, L_.from(next, k), Y, rest);
      subtract_small<T>({L_.from(next, next), L_.from(next, k), Y, rest, rest, next - k, rule_.hermitian, true});
    }
  }

  // Rook pivoting (Ashcraft, Grimes and Lewis, 1998). Brings a pivot to k, and returns its order. A definite matrix
  // has |aᵢⱼ|² ≤ aᵢᵢ·aⱼⱼ, and is never permuted: this is then Cholesky's method without its square roots.
  Node choose_symmetric(Node k) {
    Largest in_i = largest_beside(k, k);
    const R pivot = magnitude(L_(k, k));
    if (!(pivot < kThreshold * in_i.size)) return 1;
    if (pivot * magnitude(L_(in_i.at, in_i.at)) > kThreshold * in_i.size * in_i.size) return 1;
    for (Node i = k;;) {
      const Node j = in_i.at;
      const Largest in_j = largest_beside(k, j);
      if (!(magnitude(L_(j, j)) < kThreshold * in_j.size)) return swap_symmetric(k, j), 1;
      if (in_j.size <= in_i.size) {
        if (in_i.size < std::sqrt(kEps)) return 1;
        return swap_symmetric(k, std::min(i, j)), swap_symmetric(k + 1, std::max(i, j)), 2;
      }
      i = j, in_i = in_j;
    }
  }

  // In row and column j of what is left of the square after k pivots, off the diagonal.
  NOINLINE Largest largest_beside(Node k, Node j) const {
    Largest largest{0, j};
    for (Node i = k; i < j; ++i)
      if (magnitude(L_(j, i)) > largest.size) largest = {magnitude(L_(j, i)), i};
    for (Node i = j + 1; i < width_; ++i)
      if (magnitude(L_(i, j)) > largest.size) largest = {magnitude(L_(i, j)), i};
    return largest;
  }

  void swap_symmetric(Node i, Node j) {  // i ≤ j
    if (i == j) return;
    const bool h = rule_.hermitian;
    swap_rows(i, j, i);
    std::swap(L_(i, i), L_(j, j));
    for (Node t = i + 1; t < j; ++t) L_(t, i) = conjugate_if(h, std::exchange(L_(j, t), conjugate_if(h, L_(t, i))));
    L_(j, i) = conjugate_if(h, L_(j, i));
    std::swap_ranges(&L_(j + 1, i), &L_(height_, i), &L_(j + 1, j));
  }

  // In the front's earlier strips, and in the first columns of this one.
  void swap_rows(Node i, Node j, Node columns) {
    for (Node t = 0; t < start_ + columns; ++t) std::swap(*front_.at(start_ + i, t), *front_.at(start_ + j, t));
    std::swap(pivots_.origins[i], pivots_.origins[j]);
  }

  // Partial pivoting, on a copy of the whole square in the first side.
  void factor_general() {
    for (Node j = 1; j < width_; ++j)
      for (Node i = 0; i < j; ++i) L_(i, j) = U_(j, i);
    for (Node k = 0; k < width_; ++k) {
      const Largest below = largest_beside(k, k);
      if (magnitude(L_(k, k)) < kThreshold * below.size) {
        swap_rows(k, below.at, width_);
        std::swap_ranges(&U_(width_, k), &U_(height_, k), &U_(width_, below.at));
      }
      invert_single(k);
      const Node next = k + 1, rest = width_ - next;
      if (rest == 0) break;
      const T inverse = pivots_.inverse[k];
      for (Node j = next; j < width_; ++j) U_(j, k) = L_(k, j), L_(j, k) = times(L_(j, k), inverse);
      subtract_small<T>({L_.from(next, next), L_.from(next, k), U_.from(next, k), rest, rest, 1, false});
      for (Node j = next; j < width_; ++j) U_(j, k) = times(U_(j, k), inverse);
    }
  }

  // Static pivoting (Li and Demmel, 1998). In an equilibrated matrix a pivot d beside entries of size λ causes errors
  // of ε·λ²/d, and moving it by δ causes one of δ, so that δ = √ε·λ is best. A pivot that is small along with its row or
  // column is left alone, as it is in any definite matrix. If it is under ε even so, A is singular to rounding, and a
  // pivot of √ε keeps the solution of a consistent system small.
  void invert_single(Node k) {
    T pivot = diagonal(k);
    if (magnitude(pivot) < std::sqrt(kEps)) {
      R beside = largest_beside(k, k).size;
      const R in_column = std::max(beside, largest_below(L_, U_, k));
      if (!rule_.symmetric) {
        beside = largest_below(U_, L_, k);
        for (Node j = k + 1; j < width_; ++j) beside = std::max(beside, magnitude(L_(k, j)));
      }
      const R lambda = rule_.symmetric ? in_column : std::sqrt(in_column * beside);
      const R delta = std::max(std::sqrt(kEps) * std::min(lambda, R(1)), kEps * kEps);
      if (magnitude(pivot) < delta / 2) {
        ++perturbed_.moved, perturbed_.zero += pivot == T(0) && lambda == 0;
        pivot += R(rule_.sign) * (lambda < std::sqrt(kEps) ? std::sqrt(kEps) : delta);
      }
    }
    pivots_.inverse[k] = T(1) / pivot, pivots_.coupling[k] = 0;
  }

  // What column k will have below the square, where X has yet to be solved for: the largest entry of X·other⁻ᵀ·eₖ.
  R largest_below(Dense<T> X, Dense<T> other, Node k) const {
    T z[kStrip];
    z[k] = 1;
    for (Node t = k - 1; t >= 0; --t)
      for (Node s = t + 1; s <= k; ++s) z[t] = (s > t + 1 ? z[t] : T(0)) - times(other(s, t), z[s]);
    R largest = 0;
    for (Node first = width_; first < height_; first += kStrip) {
      T column[kStrip];
      const Node rows = std::min(kStrip, height_ - first);
      subtract_small<T>({{column, kStrip}, X.from(first, 0), {z, 1}, rows, 1, k + 1, rule_.hermitian, false, true});
      for (Node i = 0; i < rows; ++i) largest = std::max(largest, magnitude(column[i]));
    }
    return largest;
  }

  void invert_pair(Node k) {
    const T a = diagonal(k), b = std::exchange(L_(k + 1, k), 0), c = diagonal(k + 1);
    const T reciprocal = T(1) / (times(a, c) - times(b, conjugate_if(rule_.hermitian, b)));
    pivots_.inverse[k] = times(c, reciprocal), pivots_.inverse[k + 1] = times(a, reciprocal);
    pivots_.coupling[k] = -times(b, reciprocal), pivots_.coupling[k + 1] = 0;
  }

  T diagonal(Node k) const { return rule_.hermitian ? T(std::real(L_(k, k))) : L_(k, k); }

  const Trapezoid<T> front_;
  const Node start_, width_, height_;
  const Pivots<T> pivots_;
  const PivotRule rule_;
  const Dense<T> L_, U_;
  Perturbations perturbed_;
};

}  // namespace krylovqr
