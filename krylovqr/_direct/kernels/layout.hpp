// Views of `Fronts` and `Schedule`, which supernodes.py and schedule.py describe, and the storage of a front.
#pragma once

#include "graphs/graph.hpp"

#define NOINLINE __attribute__((noinline))  // each copy of a loop would add to the time that an install takes

namespace krylovqr {

// The array that a Python object holds under this name, and keeps alive.
template <class T> T* field(nb::handle owner, const char* name) {
  return nb::cast<Vector<T>>(owner.attr(name), false).data();
}

inline Offset length(nb::handle owner, const char* name) { return nb::len(nb::object(owner.attr(name))); }

// The columns in a strip. Pivots are chosen within one, and it is the depth of the products that follow.
constexpr Node kStrip = 128;

// The lower trapezoid of a matrix of `height` rows, in strips. Each strip is column-major, and starts at the row of
// its first column, so that it is a rectangle for BLAS and little of the upper triangle is stored.
template <class T> struct Trapezoid {
  T* data;
  Node height;

  Offset pitch(Node j) const { return height - j / kStrip * kStrip; }
  Offset entries(Node columns) const {
    const Offset full = columns / kStrip;
    return Offset(height) * columns - kStrip * (kStrip * full * (full - 1) / 2 + full * (columns % kStrip));
  }
  T* at(Node i, Node j) const { return data + (entries(j) + i - j / kStrip * kStrip); }
};

inline Offset trapezoid_entries(Node height, Node columns) { return Trapezoid<char>{nullptr, height}.entries(columns); }

struct Fronts {
  Node count;
  const Node *columns, *borders, *parents, *firsts, *rows;
  const Offset *row_starts, *value_starts;

  explicit Fronts(nb::handle fronts)
      : count(Node(length(fronts, "parents"))),
        columns(field<const Node>(fronts, "columns")),
        borders(field<const Node>(fronts, "borders")),
        parents(field<const Node>(fronts, "parents")),
        firsts(field<const Node>(fronts, "firsts")),
        rows(field<const Node>(fronts, "rows")),
        row_starts(field<const Offset>(fronts, "row_starts")),
        value_starts(field<const Offset>(fronts, "value_starts")) {}

  Node size() const { return columns[count]; }
  Node pivots(Node f) const { return columns[f + 1] - columns[f]; }
  Node height(Node f) const { return pivots(f) + borders[f]; }
  Span<const Node> border(Node f) const { return {rows + row_starts[f], rows + row_starts[f] + borders[f]}; }
  Offset update_entries(Node f) const { return trapezoid_entries(borders[f], borders[f]); }

  template <class F> void for_each_child(Node f, F&& visit) const {
    for (Node child = f - 1; child >= firsts[f]; child = firsts[child] - 1) visit(child);
  }
};

struct Schedule {
  Span<const Node> roots, top;
  const Offset* update_starts;
  Offset held, subtree_stack, top_stack;

  explicit Schedule(nb::handle schedule)
      : roots(span(schedule, "roots")),
        top(span(schedule, "top")),
        update_starts(field<const Offset>(schedule, "update_starts")),
        held(nb::cast<Offset>(schedule.attr("held"))),
        subtree_stack(nb::cast<Offset>(schedule.attr("subtree_stack"))),
        top_stack(nb::cast<Offset>(schedule.attr("top_stack"))) {}

 private:
  static Span<const Node> span(nb::handle owner, const char* name) {
    const Node* first = field<const Node>(owner, name);
    return {first, first + length(owner, name)};
  }
};

}  // namespace krylovqr
