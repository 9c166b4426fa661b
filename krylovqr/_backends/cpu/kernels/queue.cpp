// The queue of a short recurrence, operation for operation the twin of _backends/queue.py.
#include <nanobind/stl/array.h>
#include <nanobind/stl/tuple.h>

#include "passes.hpp"
#include "small.hpp"

namespace krylovqr {
namespace {

// A square matrix for each group.
struct DeviceSmall {
  std::vector<Dense> groups;

  template <class F> static DeviceSmall of(int count, F&& f) {
    DeviceSmall stack;
    stack.groups.reserve(count);
    for (int g = 0; g < count; ++g) stack.groups.push_back(f(g));
    return stack;
  }
  int count() const { return groups.size(); }
  int size() const { return groups.at(0).rows; }
  const Dense& operator[](int g) const { return groups.at(g); }
};

// The same in one array, as the passes and NumPy have it.
struct Stack {
  size_t count, size;
  std::vector<double> entries;

  Stack(int count, int size) : count(count), size(size), entries(this->count * size * size) {}
  Stack(const DeviceSmall& C, double factor = 1) : Stack(C.count(), C.size()) {
    for (size_t g = 0; g < count; ++g) add_multiple(&entries[g * size * size], factor, C[g][0], size * size);
  }
  template <class View> View as() { return View(entries.data(), {count, size, size}); }
};

DeviceSmall stack_of(const double* entries, int count, int size) {
  return DeviceSmall::of(count, [&](int g) {
    Dense C(size, size);
    std::copy_n(entries + g * C.entries.size(), C.entries.size(), C[0]);
    return C;
  });
}

// In the order of the fields of queue.py's `Elimination`.
enum { kTwoAbove, kOneAbove, kInverse, kC, kS, kSTilde, kCTilde, kNextTwoAbove, kNextOneAbove, kSum, kSumBefore, kFields };

class Queue {
 public:
  bool must_synchronize = false;

  Queue(bool is_complex, double denominator_limit, double basis_limit, std::pair<double, double> basis_range)
      : parts_(1 + is_complex), denominator_limit_(denominator_limit), basis_limit_(basis_limit), basis_range_(basis_range) {}

  void watch(Small scales, Small targets, Small estimates) {
    require(scales.ndim() == 2 && targets.size() == scales.size() && estimates.size() == scales.size(), "expected (groups, b)");
    groups_ = scales.shape(0), b_ = scales.shape(1), m_ = b_ * parts_;
    auto copy = [](const Small& values) { return std::vector<double>(values.data(), values.data() + values.size()); };
    scales_ = copy(scales), targets_ = copy(targets), estimates_ = copy(estimates);
    broken_.assign(scales_.size(), 0), log_.clear();
    must_synchronize = degraded_ = false;
  }

  // The estimates of each step, then a row of scales and one that is 1 where broken; and `degraded`.
  nb::tuple synchronize() {
    for (const auto& row : {scales_, broken_}) log_.insert(log_.end(), row.begin(), row.end());
    const nb::tuple progress = nb::make_tuple(Exported(log_.data(), {log_.size() / scales_.size(), scales_.size()}).cast(), degraded_);
    broken_.assign(scales_.size(), 0), log_.clear();
    must_synchronize = degraded_ = false;
    return progress;
  }

  static DeviceSmall put(nb::ndarray<const double, nb::ndim<3>, nb::c_contig> C) {
    require(C.shape(1) == C.shape(2), "expected square matrices");
    return stack_of(C.data(), C.shape(0), C.shape(1));
  }
  static nb::object get(const DeviceSmall& C) { return Stack(C).as<Exported>().cast(); }

  // Passes over tall blocks. Their sums are over this process's rows.

  DeviceSmall inner(const Array& U, const Array& V) const {
    return summed([&](Result G) { krylovqr::inner(U, V, G); });
  }
  DeviceSmall product_inner(const Matrix& A, const Array& X, const Array& out) const {
    return summed([&](Result G) { krylovqr::product_inner(A, X, out, G); });
  }
  DeviceSmall subtract_gram(const Array& W, const DeviceSmall& C, const Array& V) const {
    return summed([&](Result G) { krylovqr::combine(W, Stack(C, -1).as<Small>(), V, V, G); });
  }
  static void advance(const Array& X, const Array& S, const Array& Z, const DeviceSmall& step, const DeviceSmall& beta) {
    krylovqr::advance(X, S, Z, Stack(step).as<Small>(), Stack(beta).as<Small>());
  }
  static void combine(const Array& V, const DeviceSmall& C, const Array& out, const std::optional<Array>& add) {
    krylovqr::combine(V, Stack(C).as<Small>(), out, add, {});
  }

  // Small algebra

  static DeviceSmall negative(const DeviceSmall& C) { return DeviceSmall::of(C.count(), [&](int g) { return -1 * C[g]; }); }
  static DeviceSmall adjoint(const DeviceSmall& C) { return DeviceSmall::of(C.count(), [&](int g) { return C[g].adjoint(); }); }

  DeviceSmall multiply(const DeviceSmall& left, const DeviceSmall& right) const {
    require_fit({&left, &right});
    return DeviceSmall::of(groups_, [&](int g) { return left[g] * right[g]; });
  }

  DeviceSmall ratio(const DeviceSmall& denominator, const DeviceSmall& numerator) {
    require_fit({&denominator, &numerator});
    return DeviceSmall::of(groups_, [&](int g) {
      const Dense& D = denominator[g];
      if (b_ == 1) return guarded(g, left_divide(D, numerator[g]));
      Dense both(m_, 2 * m_);
      both.set(0, 0, numerator[g]), both.set(0, m_, Dense::identity(m_));
      both = left_divide(D, std::move(both));
      return guarded(g, both.square(0, 0, m_), scaled_condition(D, both.square(0, m_, m_)) <= denominator_limit_);
    });
  }

  std::pair<DeviceSmall, DeviceSmall> cholesky(const DeviceSmall& G) {
    require_fit({&G});
    DeviceSmall factors, inverses;
    for (int g = 0; g < groups_; ++g) {
      const bool exhausted = G[g].is_zero();
      const Dense R = exhausted ? G[g] : cholesky_of(G[g]), inverse = exhausted ? R : inverse_of(R);
      factors.groups.push_back(guarded(g, R, scaled_condition(G[g], inverse * inverse.adjoint()) <= denominator_limit_));
      inverses.groups.push_back(guarded(g, inverse));
    }
    return {std::move(factors), std::move(inverses)};
  }

  std::array<DeviceSmall, kFields> eliminate(const std::array<const DeviceSmall*, kFields>& previous, const DeviceSmall& alphas, const DeviceSmall& betas) {
    for (const DeviceSmall* part : previous) require_fit({part, &alphas, &betas});
    std::array<DeviceSmall, kFields> next;
    for (int g = 0; g < groups_; ++g) {
      auto before = [&](int field) -> const Dense& { return (*previous[field])[g]; };
      const Dense &alpha = alphas[g], &beta = betas[g], &two_above = before(kNextTwoAbove), &above = before(kNextOneAbove);
      const Dense one_above = before(kC).adjoint() * above + before(kSTilde).adjoint() * alpha;
      Dense T(2 * m_, 3 * m_);  // [pivot; β] beside I, which becomes [R; 0] beside Ωᴴ
      T.set(0, 0, before(kS).adjoint() * above + before(kCTilde).adjoint() * alpha);
      T.set(m_, 0, beta), T.set(0, m_, Dense::identity(2 * m_));
      triangularize(T, m_, parts_);
      const Dense inverse = inverse_of(T.square(0, 0, m_)), rotation = T.square(0, m_, 2 * m_).adjoint();
      const Dense sum = (Dense::identity(m_) + -1 * (before(kSum) * one_above + before(kSumBefore) * two_above)) * inverse;

      const double size = std::max({one_above.largest(), alpha.largest(), beta.largest()});
      bool is_sound = size * sum.largest() <= denominator_limit_;
      if (b_ > 1 && !(two_above.is_zero() && above.is_zero())) {  // no singular value of theirs is under size/√limit
        const Dense upper = 1 / size * two_above, lower = 1 / size * above, shift = -1 / denominator_limit_ * Dense::identity(m_);
        is_sound &= cholesky_of(upper.adjoint() * upper + lower.adjoint() * lower + shift).is_finite();
      }
      Dense parts[kFields] = {two_above, one_above, guarded(g, inverse, is_sound),
                              rotation.square(0, 0, m_), rotation.square(0, m_, m_), rotation.square(m_, 0, m_), rotation.square(m_, m_, m_),
                              (beta * before(kSTilde)).adjoint(), (beta * before(kCTilde)).adjoint(), sum, before(kSum)};
      for (int field = 0; field < kFields; ++field) next[field].groups.push_back(if_busy(g, std::move(parts[field])));
    }
    return next;
  }

  DeviceSmall track(DeviceSmall step, const DeviceSmall& sigma, const DeviceSmall& G) {
    require_fit({&step, &sigma, &G});
    degraded_ = false;
    for (int g = 0; g < groups_; ++g) {
      const bool was_busy = is_busy(g);
      const Dense image = G[g] * sigma[g];
      for (int j = 0, column = g * b_; j < m_; j += parts_, ++column) {
        double square = 0;
        for (int i = 0; i < m_; ++i) {
          square += sigma[g][i][j] * image[i][j];
          for (int p = 0; p < parts_; ++p) step.groups[g][i][j + p] *= scales_[column];
        }
        if (scales_[column] == 0) continue;
        const double estimate = estimates_[column] = std::sqrt(std::abs(square));
        if (std::isnan(estimate)) broken_[column] = 1;
        if (!(estimate > targets_[column])) scales_[column] = 0;
      }
      degraded_ = degraded_ || (std::isfinite(basis_limit_) && is_degraded(G[g]));
      must_synchronize |= degraded_ || (was_busy && !is_busy(g));
    }
    log_.insert(log_.end(), estimates_.begin(), estimates_.end());
    return step;
  }

 private:
  using Exported = nb::ndarray<nb::numpy, double>;  // casting one that has no owner copies it

  void require_fit(std::initializer_list<const DeviceSmall*> all) const {
    for (const DeviceSmall* C : all) require(C && C->count() == groups_ && C->size() == m_, "the matrices do not fit the groups");
  }

  // UᴴV, from a pass that gives the inner products of the real columns.
  template <class F> DeviceSmall summed(F&& pass) const {
    Stack sums(groups_, m_);
    pass(sums.as<Result>());
    DeviceSmall stack = stack_of(sums.entries.data(), groups_, m_);
    for (Dense& G : stack.groups)
      for (int i = 0; parts_ == 2 && i < m_; i += 2)
        for (int j = 0; j < m_; j += 2) {
          G[i + 1][j + 1] = G[i][j] += G[i + 1][j + 1];
          G[i + 1][j] = -(G[i][j + 1] -= G[i + 1][j]);
        }
    return stack;
  }

  double scaled_condition(const Dense& G, const Dense& inverse) const {
    double sum = 0;
    for (int i = 0; i < m_; i += parts_) sum += std::abs(G[i][i] * inverse[i][i]);
    return sum;
  }

  bool is_degraded(const Dense& G) const {
    for (int i = 0; i < m_; ++i)
      if (!(basis_range_.first < G[i][i] && G[i][i] < basis_range_.second)) return true;
    return !(scaled_condition(G, inverse_of(G)) < basis_limit_);
  }

  bool is_busy(int g) const { return std::any_of(&scales_[g * b_], &scales_[g * b_] + b_, [](double x) { return x != 0; }); }

  Dense if_busy(int g, Dense C) const {
    if (!is_busy(g)) C.fill(0);
    return C;
  }

  // C, or zero if its group is idle, after breaking the group unless C is sound and finite.
  Dense guarded(int g, Dense C, bool is_sound = true) {
    if (!(is_sound && C.is_finite()))
      for (int column = g * b_; column < (g + 1) * b_; ++column)
        if (scales_[column] != 0) broken_[column] = 1, scales_[column] = 0, must_synchronize = true;
    return if_busy(g, std::move(C));
  }

  const int parts_;  // real numbers in one entry
  const double denominator_limit_, basis_limit_;
  const std::pair<double, double> basis_range_;
  int groups_ = 0, b_ = 0, m_ = 0;
  std::vector<double> scales_, targets_, estimates_, broken_, log_;
  bool degraded_ = false;
};

const Bindings bindings{[](nb::module_& m) {
  using nb::arg;
  nb::class_<DeviceSmall>(m, "DeviceSmall");
  nb::class_<Queue>(m, "Queue")
      .def(nb::init<bool, double, double, std::pair<double, double>>())
      .def_ro("must_synchronize", &Queue::must_synchronize)
      .def("watch", &Queue::watch)
      .def("synchronize", &Queue::synchronize)
      .def_static("put", &Queue::put)
      .def_static("get", &Queue::get)
      .def("inner", &Queue::inner)
      .def("product_inner", &Queue::product_inner)
      .def("subtract_gram", &Queue::subtract_gram)
      .def_static("advance", &Queue::advance)
      .def_static("combine", &Queue::combine, arg(), arg(), arg(), arg().none())
      .def_static("negative", &Queue::negative)
      .def_static("adjoint", &Queue::adjoint)
      .def("multiply", &Queue::multiply)
      .def("ratio", &Queue::ratio)
      .def("cholesky", &Queue::cholesky)
      .def("eliminate", &Queue::eliminate)
      .def("track", &Queue::track);
}};

}  // namespace
}  // namespace krylovqr
