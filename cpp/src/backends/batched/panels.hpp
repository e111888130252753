// Many stored matrices, applied by one batched GEMV and then summed where their outputs overlap.
//
// Matrices are cut into panels of about one size, so that a batch's launch is evenly filled and a
// long factor is spread over many threads.
#pragma once

#include "backends/batched/cover.hpp"
#include "backends/batched/engine.hpp"
#include "backends/batched/gemv.hpp"

namespace hmglib::HMGLIB_SPACE {

inline constexpr Index kPanel = 128;

/// A column-major matrix.
struct Panel {
  Tile tile;
  double* data;
  Index stride;
};

struct PanelBatch {
  struct Side {
    Cover cover;
    Array<Index> offsets;  ///< of each panel's own output
    Index total = 0, longest = 0;
  };

  Array<Panel> panels;
  Side sides[2];
  Index max_stride = 0;

  Index bytes() const {
    return bytes_in(panels, sides[0].offsets, sides[1].offsets) + sides[0].cover.bytes() +
           sides[1].cover.bytes();
  }
};

inline Array<Panel> cut_into_panels(const Array<Panel>& matrices) {
  const Panel* const matrix = matrices.data();
  const Index count = matrices.size();
  const auto firsts = offsets(count, [=] HMGLIB_HD(Index b) {
    const Tile tile = matrix[b].tile;
    return divide_up(tile.sides[0].size(), kPanel) * divide_up(tile.sides[1].size(), kPanel);
  });
  const Index* const first = firsts.data();
  return tabulate<Panel>(firsts.get(count), [=] HMGLIB_HD(Index p) {
    const Index b = locate(first, count, p);
    Panel panel = matrix[b];
    Range &rows = panel.tile.sides[0], &cols = panel.tile.sides[1];
    const Index down = divide_up(rows.size(), kPanel);
    const Index i = (p - first[b]) % down * kPanel, j = (p - first[b]) / down * kPanel;
    rows = {rows.begin + i, lesser(rows.begin + i + kPanel, rows.end)};
    cols = {cols.begin + j, lesser(cols.begin + j + kPanel, cols.end)};
    panel.data += j * panel.stride + i;
    return panel;
  });
}

inline PanelBatch make_panel_batch(const Array<Panel>& matrices) {
  PanelBatch batch;
  batch.panels = cut_into_panels(matrices);
  const Panel* const panel = batch.panels.data();
  const Index count = batch.panels.size();
  batch.max_stride = maximum(count, [=] HMGLIB_HD(Index p) { return panel[p].stride; });
  for (int side = 0; side < 2; ++side) {
    PanelBatch::Side& own = batch.sides[side];
    own.cover = make_cover(
        tabulate<Range>(count, [=] HMGLIB_HD(Index p) { return panel[p].tile.output(side); }));
    own.offsets =
        offsets(count, [=] HMGLIB_HD(Index p) { return panel[p].tile.output(side).size(); });
    own.total = own.offsets.get(count);
    own.longest =
        maximum(count, [=] HMGLIB_HD(Index p) { return panel[p].tile.sides[side].size(); });
  }
  return batch;
}

/// Gives each panel's product with each vector of `x` a place of its own in `partial`.
inline void multiply_panels(const PanelBatch& batch, int side, Vectors x, Vectors partial) {
  const Index count = batch.panels.size() * x.width;
  Array<int> sizes(4 * count);
  Array<double*> pointers(3 * count);
  int* const size = sizes.data();
  double** const pointer = pointers.data();
  const GemvBatch call{side == 1,
                       static_cast<int>(count),
                       static_cast<int>(batch.sides[0].longest),
                       static_cast<int>(batch.sides[1].longest),
                       static_cast<int>(batch.max_stride),
                       size,
                       size + count,
                       size + 2 * count,
                       size + 3 * count,
                       pointer,
                       pointer + count,
                       pointer + 2 * count};
  const Panel* const panels = batch.panels.data();
  const Index* const offset = batch.sides[side].offsets.data();
  launch(count, [=] HMGLIB_HD(Index t) {
    const Index p = t / x.width, k = t % x.width;
    const Tile& tile = panels[p].tile;
    const bool applies = tile.output(side).size() > 0;
    call.m[t] = applies ? static_cast<int>(tile.sides[0].size()) : 0;
    call.n[t] = applies ? static_cast<int>(tile.sides[1].size()) : 0;
    call.lda[t] = static_cast<int>(panels[p].stride);
    call.ones[t] = 1;
    call.a[t] = panels[p].data;
    call.x[t] = &x(tile.input(side).begin, k);
    call.y[t] = partial.data + k * partial.length + offset[p];
  });
  gemv(call);
}

/// y += A x toward side 0, and y += A^T x toward side 1, for all matrices A of the batch.
inline void apply_panels(const PanelBatch& batch, int side, Vectors x, Vectors y) {
  const PanelBatch::Side& own = batch.sides[side];
  if (own.total == 0) return;
  const Cover::View cover = own.cover.view();
  const Index* const offset = own.offsets.data();
  for (Index first = 0; first < x.width; first += kGroup) {
    const Vectors out = y.group(first);
    const OwnedVectors partials(own.total, out.width);
    const Vectors partial = partials.view;
    multiply_panels(batch, side, x.group(first), partial);
    launch(own.cover.threads(), own.cover.depth() * out.width, [=] HMGLIB_HD(Index t) {
      const Index i = cover.element(t);
      for (Index k = 0; i < out.length && k < out.width; ++k) {
        double sum = out(i, k);
        cover.for_each(t,
                       [&](Index p) { sum += partial(offset[p] + i - cover.ranges[p].begin, k); });
        out(i, k) = sum;
      }
    });
  }
}

}  // namespace hmglib::HMGLIB_SPACE
