// Searches and eliminations in a graph, given as the symmetric pattern of a CSR matrix.
#include "bindings.hpp"

namespace krylovqr {
namespace {

template <class I> using Vector = nb::ndarray<I, nb::ndim<1>, nb::c_contig, nb::device::cpu>;

constexpr uint8_t kInside = 1, kSeen = 2;

// Lists in `order` the nodes inside that `start` reaches, nearest first; the neighbours of order[0 … i] end before
// order[ends[i]]. Returns their number, and that of their neighbours outside, which pass through the end of `order`.
template <class I>
std::pair<int64_t, int64_t> breadth_first(Vector<const I> starts_, Vector<const I> columns_, Vector<uint8_t> inside,
                                          int64_t start, Vector<I> order_, Vector<I> ends) {
  nb::gil_scoped_release released;
  const I *starts = starts_.data(), *columns = columns_.data();
  I* order = order_.data();
  uint8_t* state = inside.data();
  const int64_t n = inside.size();
  int64_t found = 0, outside = n;
  order[found++] = start, state[start] |= kSeen;
  for (int64_t i = 0; i < found; ++i) {
    if (i + 16 < found) __builtin_prefetch(starts + order[i + 16]);
    if (i + 8 < found) __builtin_prefetch(columns + starts[order[i + 8]]);
    for (int64_t e = starts[order[i]], end = starts[order[i] + 1]; e < end; ++e) {
      const I j = columns[e];
      if (state[j] & kSeen) continue;
      order[state[j] == kInside ? found++ : --outside] = j;
      state[j] |= kSeen;
    }
    ends.data()[i] = found;
  }
  for (int64_t i = 0; i < found; ++i) state[order[i]] = kInside;
  for (int64_t i = outside; i < n; ++i) state[order[i]] = 0;
  return {found, n - outside};
}

// Each node's neighbours as a linked list, which may hold duplicates and nodes that are gone.
template <class I> struct Lists {
  struct Link { I node; int64_t next; };
  std::vector<int64_t> heads;
  std::vector<Link> links;
  std::vector<uint8_t> skip;  // gone, or already met in this walk

  void tie(I i, I j) { links.push_back({j, heads[i]}), heads[i] = links.size() - 1; }

  // Writes up to `most` of i's neighbours to `out`, and returns their number. Unlinks what it skips.
  int64_t neighbours(I i, int64_t most, I* out) {
    int64_t count = 0;
    for (int64_t* link = &heads[i]; *link >= 0 && count < most;) {
      const I j = links[*link].node;
      if (skip[j] || j == i) *link = links[*link].next;
      else skip[out[count++] = j] = 1, link = &links[*link].next;
    }
    for (int64_t a = 0; a < count; ++a) skip[out[a]] = 0;
    return count;
  }
};

// Eliminates nodes of at most `limit` neighbours, the fewest first, and records their number in `degrees`.
// Returns the row starts and columns of the graph that is left, in which the nodes keep their numbers.
template <class I> nb::tuple eliminate(Vector<const I> starts, Vector<const I> columns, int limit, Vector<int8_t> degrees) {
  const int64_t n = degrees.size();
  std::vector<int64_t> new_starts(n + 1);
  std::vector<I> new_columns, around(n + 1), pending;
  {
    nb::gil_scoped_release released;
    Lists<I> lists{std::vector<int64_t>(n, -1), {}, std::vector<uint8_t>(n)};
    lists.links.reserve(2 * columns.size());
    for (int64_t i = 0; i < n; ++i)
      for (int64_t e = starts(i); e < starts(i + 1); ++e) lists.tie(i, columns(e));
    for (int most = 2; most <= limit; ++most) {
      for (int64_t first = 0; first < n; ++first) {
        if (!lists.skip[first]) pending.push_back(first);
        while (!pending.empty()) {
          const I i = pending.back();
          pending.pop_back();
          if (lists.skip[i]) continue;
          const int degree = lists.neighbours(i, most + 1, around.data());
          if (degree > most) continue;
          lists.skip[i] = 1, degrees(i) = degree;
          for (int a = 0; a < degree; ++a) {
            if (around[a] < first) pending.push_back(around[a]);  // the others' turn is still to come
            for (int b = 0; b < a; ++b) lists.tie(around[a], around[b]), lists.tie(around[b], around[a]);
          }
        }
      }
    }
    for (int64_t i = 0; i < n; ++i) {
      const int64_t degree = lists.skip[i] ? 0 : lists.neighbours(i, n, around.data());
      new_columns.insert(new_columns.end(), around.begin(), around.begin() + degree);
      new_starts[i + 1] = new_columns.size();
    }
  }
  return nb::make_tuple(nb::bytes(new_starts.data(), sizeof(int64_t) * (n + 1)),
                        nb::bytes(new_columns.data(), sizeof(I) * new_columns.size()));
}

const Bindings bindings{[](nb::module_& m) {
  const auto exact = nb::arg().noconvert();  // a converted copy would pick the wrong overload, and hide the results
  auto define = [&](auto index) {
    m.def("breadth_first", &breadth_first<decltype(index)>, exact, exact, exact, nb::arg(), exact, exact);
    m.def("eliminate", &eliminate<decltype(index)>, exact, exact, nb::arg(), exact);
  };
  define(int32_t{}), define(int64_t{});
}};

}  // namespace
}  // namespace krylovqr
