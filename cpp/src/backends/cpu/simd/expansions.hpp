// Between points and tensor Chebyshev series, and sums of plane waves over neighbouring boxes.
#pragma once

#include "backends/cpu/simd/small_product.hpp"

namespace hmglib::spectral {
namespace {

constexpr Index kBlock = Expansion::kBlock, kTable = kBlock * (kMostOrder + 1);
// Points are taken in multiples of this, which serves both the vectors and kRowStep.
constexpr Index kPointStep = greater<Index>(kDoubles, kRowStep);

/// u_j along an axis. The points after the last get 0, since they may lie far outside the box.
HMGLIB_INLINE void local_coordinates(const Expansion& box, int axis, Index first, Index count,
                                     double* u) {
  const double* const x = box.points.data + axis * box.points.stride + first;
  const double centre = box.frame.centre[axis], correction = box.frame.correction[axis],
               scale = box.frame.scale[axis];
  Doubles lanes{};
  for (int lane = 0; lane < kDoubles; ++lane) lanes[lane] = lane;
  for (Index j = 0; j < round_up(count, kPointStep); j += kDoubles) {
    const Doubles local = ((load<Doubles>(x + j) - centre) - correction) * scale;
    store(u + j, lanes < double(count - j) ? local : Doubles{});
  }
}

/// table[a][j] = table[0][j] T_a(u_j), by T_(a+1) = 2 u T_a - T_(a-1).
HMGLIB_INLINE void tabulate_by_order(const double* u, Index count, int order, double* table) {
  for (Index j = 0; j < round_up(count, kPointStep); j += kDoubles) {
    const Doubles x = load<Doubles>(u + j), twice = x + x;
    Doubles current = load<Doubles>(table + j), previous = current * x;
    for (int a = 1; a < order; ++a) {
      const Doubles next = twice * current - previous;
      store(table + a * kBlock + j, next);
      previous = current;
      current = next;
    }
  }
}

/// table[j][a] = T_a(u_j), four orders at a time by T_(a+4) = 2 T_4 T_a - T_|a-4|.
HMGLIB_INLINE void tabulate_by_point(const double* u, Index count, Index width, double* table) {
  using Four = Vector<double, 4>;
  for (Index j = 0; j < count; ++j, table += width) {
    const Four x = {u[j], u[j], u[j], u[j]}, square = x * x, t2 = square * 2 - 1;
    Four current = Four{1, 0, -1, 0} + x * Four{0, 1, 0, -3} +
                   square * (Four{0, 0, 2, 0} + x * Four{0, 0, 0, 4});
    const Four t4 = t2 * t2 * 2 - 1, twice = t4 + t4;
    Four previous = {t4[0], current[3], current[2], current[1]};
    for (Index a = 0; a < width; a += 4) {
      __builtin_memcpy(table + a, &current, sizeof current);
      const Four next = twice * current - previous;
      previous = current;
      current = next;
    }
  }
}

/// Calls visit(first, count) on blocks of about equal size.
template <class Visit>
HMGLIB_INLINE void for_each_block(Index points, Visit visit) {
  const Index step = points <= kBlock
                         ? kBlock
                         : round_up(divide_up(points, divide_up(points, kBlock)), kPointStep);
  for (Index first = 0; first < points; first += step) visit(first, lesser(step, points - first));
}

void add_moments(const Expansion& box, const double* v, double* moments) {
  // M[a][b][c] += Σ_j (v_j T_a(x_j) T_b(y_j)) T_c(z_j), as a matrix product for each a
  const int order = box.order, last = box.dimension - 1;
  const Index width = round_up(order, kRowStep);
  double *const u = box.scratch, *const outer = u + kTable, *const middle = outer + kTable,
                *const inner = middle + kTable;
  for_each_block(box.points.count, [&](Index first, Index count) {
    local_coordinates(box, last, first, count, u);
    tabulate_by_point(u, count, width, inner);
    store(inner + count * width, Doubles{});
    for (Index j = 0; j < count; ++j) outer[j] = v[(first + j) * box.step];
    for (Index j = count; j < round_up(count, kPointStep); ++j) outer[j] = 0;
    SmallProduct product{last ? order : 1, width, count, outer, kBlock, inner, width,
                         moments,          width, true};
    if (last > 0) {
      local_coordinates(box, 0, first, count, u);
      tabulate_by_order(u, count, order, outer);
    }
    if (last < 2) return multiply(product);
    local_coordinates(box, 1, first, count, u);
    for (Index j = 0; j < kBlock; ++j) middle[j] = 1;
    tabulate_by_order(u, count, order, middle);
    product.a = u;
    for (int a = 0; a < order; ++a, product.c += order * width) {
      for (Index j = 0; j < count; j += kDoubles) {
        const Doubles factor = load<Doubles>(outer + a * kBlock + j);
        for (int b = 0; b < order; ++b) {
          store(u + b * kBlock + j, factor * load<Doubles>(middle + b * kBlock + j));
        }
      }
      multiply(product);
    }
  });
}

/// out_j = Σ_a left[a][j] right[a][j]
HMGLIB_INLINE void sum_over_orders(const double* left, const double* right, Index count, int order,
                                   double* out) {
  for (Index j = 0; j < count; j += kDoubles) {
    Doubles even{}, odd{};
    int a = 0;
    for (; a + 1 < order; a += 2) {
      even += load<Doubles>(left + a * kBlock + j) * load<Doubles>(right + a * kBlock + j);
      odd +=
          load<Doubles>(left + (a + 1) * kBlock + j) * load<Doubles>(right + (a + 1) * kBlock + j);
    }
    if (a < order)
      even += load<Doubles>(left + a * kBlock + j) * load<Doubles>(right + a * kBlock + j);
    store(out + j, even + odd);
  }
}

/// Sets u_j along an axis, and table[a][j] = T_a(u_j).
HMGLIB_INLINE void tabulate_axis(const Expansion& box, int axis, Index first, Index count,
                                 double* u, double* table) {
  local_coordinates(box, axis, first, count, u);
  for (Index j = 0; j < round_up(count, kPointStep); j += kDoubles)
    store(table + j, splat<Doubles>(1.0));
  tabulate_by_order(u, count, box.order, table);
}

void add_values(const Expansion& box, const double* series, double* values) {
  // Σ_a T_a(x_i) Σ_b T_b(y_i) (Σ_c L[a][b][c] T_c(z_i)), with a matrix product for each a
  const int order = box.order, last = box.dimension - 1;
  const Index width = round_up(order, kRowStep);
  double *const rows = box.scratch, *const planes = rows + kTable, *const tables = planes + kTable;
  for_each_block(box.points.count, [&](Index first, Index count) {
    const Index padded = round_up(count, kPointStep);
    for (int axis = 0; axis <= last; ++axis) {
      tabulate_axis(box, axis, first, count, rows, tables + axis * kTable);
    }
    SmallProduct product{
        last ? order : 1,          padded, order, series, width, tables + last * kTable, kBlock,
        last == 1 ? planes : rows, kBlock, false};
    for (int a = 0; a < (last == 2 ? order : 1); ++a, product.a += order * width) {
      multiply(product);
      if (last == 2) sum_over_orders(rows, tables + kTable, count, order, planes + a * kBlock);
    }
    if (last > 0) sum_over_orders(planes, tables, count, order, rows);
    for (Index j = 0; j < count; ++j) values[(first + j) * box.step] += rows[j];
  });
}

/// derivatives[a][j] = T_a'(u_j), by T_(a+1)' = 2 T_a + 2 u T_a' - T_(a-1)'.
HMGLIB_INLINE void tabulate_derivatives(const double* u, Index count, int order,
                                        const double* table, double* derivatives) {
  for (Index j = 0; j < round_up(count, kPointStep); j += kDoubles) {
    const Doubles x = load<Doubles>(u + j);
    Doubles current{}, previous = splat<Doubles>(1.0);
    for (int a = 0; a < order; ++a) {
      store(derivatives + a * kBlock + j, current);
      const Doubles next = 2 * (load<Doubles>(table + a * kBlock + j) + x * current) - previous;
      previous = current;
      current = next;
    }
  }
}

void add_gradients(const Expansion& box, const double* series, double factor, double* values,
                   Index axis_stride) {
  // As add_values, with T' along one axis at a time. All but the last share the matrix product.
  const int order = box.order, last = box.dimension - 1;
  const Index width = round_up(order, kRowStep), size = (order + 1) * kBlock;
  double *const rows = box.scratch, *const planes = rows + size,
                *const tables = planes + kMostAxes * size,
                *const derivatives = tables + kMostAxes * size;
  for_each_block(box.points.count, [&](Index first, Index count) {
    const Index padded = round_up(count, kPointStep);
    for (int axis = 0; axis <= last; ++axis) {
      tabulate_axis(box, axis, first, count, rows, tables + axis * size);
      tabulate_derivatives(rows, count, order, tables + axis * size, derivatives + axis * size);
    }
    const auto table = [&](int axis, int derived) {
      return (axis == derived ? derivatives : tables) + axis * size;
    };
    for (int a = 0; a < (last == 2 ? order : 1); ++a) {
      for (int derived = 0; derived <= last; ++derived) {
        double* const plane = planes + derived * size;
        if (derived == 0 || derived == last) {
          multiply({last ? order : 1, padded, order, series + a * order * width, width,
                    table(last, derived), kBlock, last == 2 ? rows : plane, kBlock, false});
        }
        if (last == 2) sum_over_orders(rows, table(1, derived), count, order, plane + a * kBlock);
      }
    }
    for (int derived = 0; derived <= last; ++derived) {
      if (last > 0) sum_over_orders(planes + derived * size, table(0, derived), count, order, rows);
      const double* const sums = last > 0 ? rows : planes;
      for (Index j = 0; j < count; ++j)
        values[derived * axis_stride + first + j] += factor * sums[j];
    }
  });
}

/// Of 4^axes boxes, the 2^axes sums over 3^axes neighbours. Pairs of sums share their middle.
template <int axes>
HMGLIB_INLINE void sum_windows(const double* const* waves, Index at, Doubles* sums) {
  if constexpr (axes == 0) {
    sums[0] = load<Doubles>(waves[0] + at);
  } else {
    constexpr int kBoxes = 1 << 2 * (axes - 1), kSums = 1 << (axes - 1);
    Doubles parts[4][kSums];
    HMGLIB_UNROLL
    for (int i = 0; i < 4; ++i) sum_windows<axes - 1>(waves + i * kBoxes, at, parts[i]);
    HMGLIB_UNROLL
    for (int s = 0; s < kSums; ++s) {
      const Doubles middle = parts[1][s] + parts[2][s];
      sums[s] = parts[0][s] + middle;
      sums[kSums + s] = parts[3][s] + middle;
    }
  }
}

template <int axes>
void sum_weighted(const double* const* waves, const double* weights, Index count, Index stride,
                  double* sums) {
  for (Index at = 0; at < count; at += kDoubles) {
    Doubles windows[1 << axes];
    sum_windows<axes>(waves, at, windows);
    const Doubles weight = weights ? load<Doubles>(weights + at) : splat<Doubles>(1.0);
    HMGLIB_UNROLL
    for (int s = 0; s < 1 << axes; ++s) store(sums + s * stride + at, windows[s] * weight);
  }
}

void sum_neighbours(int dimension, const double* const* waves, const double* weights, Index count,
                    double* sums) {
  if (dimension == 1) return sum_weighted<1>(waves, weights, count, count, sums);
  if (dimension == 2) return sum_weighted<2>(waves, weights, count, count, sums);
  // A processor follows about 32 streams through memory, so the planes of 16 boxes take turns.
  constexpr Index kRun = 200;
  alignas(64) double planes[4][4][kRun];
  for (Index first = 0; first < count; first += kRun) {
    const Index run = lesser(kRun, count - first);
    for (int plane = 0; plane < 4; ++plane) {
      const double* from[16];
      for (int box = 0; box < 16; ++box) from[box] = waves[16 * plane + box] + first;
      sum_weighted<2>(from, nullptr, run, kRun, planes[plane][0]);
    }
    for (int s = 0; s < 4; ++s) {
      const double* const from[] = {planes[0][s], planes[1][s], planes[2][s], planes[3][s]};
      sum_weighted<1>(from, weights + first, run, 4 * count, sums + s * count + first);
    }
  }
}

}  // namespace
}  // namespace hmglib::spectral
