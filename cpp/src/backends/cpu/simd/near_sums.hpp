// The near field of one leaf, in tiles of four of its points by a vector of its neighbours' points.
//
// Only a sixth of the pairs in neighbouring cubes lie within the cutoff. So a first pass keeps the
// squared distances of the tiles that have any such pair, without a branch. The second turns those
// into kernel values, and the third applies them, in float64, in both directions. For the
// gradient, the third runs once per axis, on the values times that axis of x - y.
#pragma once

#include "backends/cpu/simd/vector_math.hpp"
#include "backends/cpu/spectral/routines.hpp"

namespace hmglib::spectral {
namespace {

template <class T>
HMGLIB_INLINE bool any_below(Vector<T> x, T bound) {
#if defined(HMGLIB_AVX512)
  if constexpr (sizeof(T) == 4) {
    return _mm512_cmp_ps_mask(x, splat<Floats>(bound), _CMP_LT_OQ);
  } else {
    return _mm512_cmp_pd_mask(x, splat<Doubles>(bound), _CMP_LT_OQ);
  }
#elif defined(HMGLIB_AVX2)
  return _mm256_movemask_ps(Floats(x < bound));
#else
  return any(Vector<std::int64_t>(x < bound));
#endif
}

template <class T>
class NearTiles {
 public:
  explicit NearTiles(const NearSum& sum)
      : sum_(sum),
        columns_(reinterpret_cast<T*>(sum.scratch)),
        strip_(reinterpret_cast<T*>(sum.scratch + 3 * kStride)),
        spare_(reinterpret_cast<T*>(sum.scratch + 7 * kStride)),
        in_(sum.scratch + 11 * kStride),
        out_(in_ + sum.vectors * kStride),
        gradient_(sum.kernel->for_gradient),
        results_(gradient_ ? sum.metric.dimension : sum.vectors),
        result_stride_(gradient_ ? sum.axis_stride : 1) {}

  template <int dimension>
  void run() {
    for (int r = 0; r < sum_.run_count; ++r) {
      for (Range run = sum_.runs[r]; run.size() > 0;) {
        const Range piece{run.begin, lesser(run.end, run.begin + NearSum::kColumns - count_)};
        if (r == 0 && sum_.triangular) first_own_ = piece.begin;
        gather<dimension>(piece);
        run.begin = piece.end;
        if (count_ == NearSum::kColumns) flush<dimension>();
      }
    }
    if (count_ > 0) flush<dimension>();
  }

 private:
  using V = Vector<T>;
  using Tile = Pack<T, 4>;
  using Math = VectorMath<T, 4>;
  static constexpr Index kLanes = kBytes / sizeof(T), kTile = 4 * kLanes;
  static constexpr Index kStride = NearSum::kColumns + 16;
  // float32 takes coordinates relative to the leaf. float64 takes differences of the user's own
  // first, and so loses nothing even in a leaf of many length scales.
  static constexpr bool kSingle = sizeof(T) == sizeof(float);
  // Rows and columns that fill up a tile lie this far out, on opposite sides. Their differences are
  // finite, so that a value of 0 keeps them out of a gradient.
  static constexpr T kNowhere = kSingle ? T(1e9) : T(1e307);

  HMGLIB_INLINE static V least(V a, V b) { return a < b ? a : b; }

  template <class Value>
  HMGLIB_INLINE Value local(Value x, int axis) const {
    if constexpr (!kSingle) return x;
    return ((x - sum_.frame.centre[axis]) - sum_.frame.correction[axis]) * sum_.frame.scale[axis];
  }

  template <int dimension>
  HMGLIB_INLINE void gather(Range piece) {
    const Points<double>& points = sum_.other_points;
    const bool plain = sum_.other_in && sum_.width == 1;
    for (Index j = 0; j < piece.size(); j += kDoubles) {
      HMGLIB_UNROLL
      for (int axis = 0; axis < dimension; ++axis) {
        const Doubles x = load<Doubles>(points.data + axis * points.stride + piece.begin + j);
        store(columns_ + axis * kStride + count_ + j,
              __builtin_convertvector(local(x, axis), Vector<T, kDoubles>));
      }
      if (plain) store(in_ + count_ + j, load<Doubles>(sum_.other_in + piece.begin + j));
    }
    for (Index k = 0; sum_.other_in && !plain && k < sum_.vectors; ++k) {
      const double* const from = sum_.other_in + piece.begin * sum_.width + k;
      for (Index j = 0; j < piece.size(); ++j) in_[k * kStride + count_ + j] = from[j * sum_.width];
    }
    pieces_[piece_count_++] = piece;
    count_ += piece.size();
  }

  template <int dimension>
  void flush() {
    for (int axis = 0; axis < dimension; ++axis) {
      store(columns_ + axis * kStride + count_, splat<V>(-kNowhere));
    }
    for (Index k = 0; k < sum_.vectors; ++k) {
      for (Index j = 0; j < kLanes; j += kDoubles) store(in_ + k * kStride + count_ + j, Doubles{});
    }
    for (Index k = 0; k < results_; ++k) {
      for (Index j = 0; j < round_up(count_, kLanes); j += kDoubles) {
        store(out_ + k * kStride + j, Doubles{});
      }
    }
    for (Index i = sum_.own.begin; i < sum_.own.end; i += 4) {
      const int rows = static_cast<int>(lesser<Index>(4, sum_.own.end - i));
      const int tiles = measure<dimension>(i, rows);
      if (tiles == 0) continue;
      evaluate(tiles);
      for (Index k = 0; k < results_; ++k) {
        if (gradient_) multiply_by_offsets(i, rows, tiles, static_cast<int>(k));
        if (!sum_.own_in) {
          apply<true, false>(i, rows, tiles, k);
        } else if (!sum_.other_in) {
          apply<false, true>(i, rows, tiles, k);
        } else {
          apply<true, true>(i, rows, tiles, k);
        }
      }
    }
    if (sum_.own_in) scatter();
    count_ = piece_count_ = 0;
    first_own_ = -1;
  }

  HMGLIB_INLINE void scatter() {
    const double* first = out_;
    for (int p = 0; p < piece_count_; first += pieces_[p++].size()) {
      const Index size = pieces_[p].size(), width = sum_.width;
      for (Index k = 0; k < results_; ++k) {
        const double* const from = first + k * kStride;
        double* const to = sum_.other_out + pieces_[p].begin * width + k * result_stride_;
        Index j = 0;
        for (; width == 1 && j + kDoubles <= size; j += kDoubles)
          store(to + j, load<Doubles>(to + j) + load<Doubles>(from + j));
        for (; j < size; ++j) to[j * width] += from[j];
      }
    }
  }

  /// Fills the strip with the squared distances of the tiles that matter, and returns their number.
  template <int dimension>
  HMGLIB_INLINE int measure(Index first_row, int rows) {
    V x[4][dimension];
    [[maybe_unused]] T scale[dimension];
    HMGLIB_UNROLL
    for (int axis = 0; axis < dimension; ++axis) {
      scale[axis] = static_cast<T>(sum_.frame.scale[axis]);
      const double* const own = sum_.own_points.data + axis * sum_.own_points.stride + first_row;
      HMGLIB_UNROLL
      for (int r = 0; r < 4; ++r)
        x[r][axis] = splat<V>(r < rows ? T(local(own[r], axis)) : kNowhere);
    }
    V lanes{}, nearest = splat<V>(T(1));
    for (int lane = 0; lane < kLanes; ++lane) lanes[lane] = T(lane);
    const T* const columns = columns_;
    T* const strip = strip_;
    Index tiles = 0;
    // Row r counts only the columns after `diagonal` + r.
    const Index diagonal = first_own_ < 0 ? -4 : first_row - first_own_, count = count_;
    const auto tile = [&](Index j, auto on_diagonal) HMGLIB_STEP {
      V squares[4];
      HMGLIB_UNROLL
      for (int axis = 0; axis < dimension; ++axis) {
        const V y = in_register(load<V>(columns + axis * kStride + j));
        HMGLIB_UNROLL
        for (int r = 0; r < 4; ++r) {
          const V difference = kSingle ? y - x[r][axis] : (y - x[r][axis]) * scale[axis];
          squares[r] = axis ? squares[r] + difference * difference : difference * difference;
        }
      }
      HMGLIB_UNROLL
      for (int r = 0; r < 4; ++r) {
        if constexpr (on_diagonal)
          squares[r] = lanes > T(diagonal + r - j) ? squares[r] : splat<V>(T(1));
        store(strip + tiles * kTile + r * kLanes,
              kSingle ? squares[r] : least(squares[r], splat<V>(T(1))));
      }
      const V smallest = least(least(squares[0], squares[1]), least(squares[2], squares[3]));
      nearest = least(nearest, smallest);
      starts_[tiles] = static_cast<std::int32_t>(j);
      tiles += any_below<T>(smallest, 1);
    };
    Index j = greater<Index>(diagonal + 1, 0) / kLanes * kLanes;
    for (; j <= diagonal + 3 && j < count; j += kLanes) tile(j, std::true_type());
    for (; j < count; j += kLanes) tile(j, std::false_type());
    const auto close = static_cast<T>(sum_.kernel->close * sum_.kernel->close);
    if (any_below<T>(nearest, close)) take_close_pairs(first_row, tiles, close);
    return static_cast<int>(tiles);
  }

  /// Adds the pairs below this squared distance one by one, from the user's own coordinates.
  __attribute__((noinline)) void take_close_pairs(Index first_row, Index tiles, T close) {
    for (Index at = 0; at < tiles * kTile; ++at) {
      while (at % kLanes == 0 && at < tiles * kTile && !any_below<T>(load<V>(strip_ + at), close))
        at += kLanes;
      if (at == tiles * kTile || !(strip_[at] < close)) continue;
      strip_[at] = 1;
      const Index i = first_row + at % kTile / kLanes;
      Index j = starts_[at / kTile] + at % kLanes;
      const Range* piece = pieces_;
      for (; j >= piece->size(); ++piece) j -= piece->size();
      j += piece->begin;
      double r2 = 0, offsets[kMostAxes];
      for (int axis = 0; axis < sum_.metric.dimension; ++axis) {
        const double difference = offsets[axis] =
            (sum_.own_points.data[axis * sum_.own_points.stride + i] -
             sum_.other_points.data[axis * sum_.other_points.stride + j]) *
            sum_.metric.weights[axis];
        r2 += difference * difference;
      }
      const double value = (*sum_.kernel)(r2);
      for (Index k = 0, width = sum_.width; k < results_; ++k) {
        const Index from = gradient_ ? 0 : k, to = k * result_stride_;
        const double entry = gradient_ ? value * offsets[k] : value;
        if (sum_.other_in) sum_.own_out[i * width + to] += entry * sum_.other_in[j * width + from];
        if (sum_.own_in)
          sum_.other_out[j * width + to] +=
              (gradient_ ? -entry : entry) * sum_.own_in[i * width + from];
      }
    }
  }

  HMGLIB_INLINE Tile polynomial(const Tile& t) const {
    const int terms = sum_.kernel->terms;
    const T* const coefficients = coefficients_.values;
    if (terms < 2) return t * T(0) + (terms ? coefficients[0] : T(0));
    Tile sum = t * coefficients[terms - 1] + coefficients[terms - 2];
    for (int k = terms - 3; k >= 0; --k) {
      const T coefficient = coefficients[k];
      sum = sum.each([=](V s, V x) HMGLIB_STEP { return s * x + coefficient; }, t);
    }
    return sum;
  }

  /// Replaces each tile of the strip by value(tile, its offset), and by 0 beyond the cutoff.
  template <class Value>
  HMGLIB_INLINE void transform(int tiles, Value value) {
    T* const strip = strip_;
    for (Index at = 0; at < tiles * kTile; at += kTile) {
      const Tile squares = Tile::from(strip + at);
      const auto within = [](V square, V v) HMGLIB_STEP { return square < T(1) ? v : V{}; };
      squares.each(within, value(squares, at)).write(strip + at);
    }
  }

  void evaluate(int tiles) {
    using Form = NearKernel::Form;
    const auto inverse_root = [](const Tile& squares) HMGLIB_STEP {
      // Smaller squares would leave the range of the processor's estimate.
      return Math::rsqrt(squares + T(1e-30));
    };
    if (sum_.kernel->form == Form::polynomial) {
      return transform(tiles, [&](const Tile& squares, Index) HMGLIB_STEP {
        return polynomial((squares + squares) * inverse_root(squares) - T(1));
      });
    }
    if (sum_.kernel->form == Form::over_distance) {
      return transform(tiles, [&](const Tile& squares, Index) HMGLIB_STEP {
        const Tile inverse = inverse_root(squares);
        return polynomial((squares + squares) * inverse - T(1)) * inverse;
      });
    }
    if (sum_.kernel->form == Form::over_cube) {
      return transform(tiles, [&](const Tile& squares, Index) HMGLIB_STEP {
        const Tile inverse = inverse_root(squares);
        return polynomial((squares + squares) * inverse - T(1)) * (inverse * inverse * inverse);
      });
    }
    const auto unit = static_cast<T>(sum_.kernel->cutoff * sum_.kernel->cutoff);
    for (Index at = 0; at < tiles * kTile; at += kLanes) {
      store(spare_ + at, least(load<V>(strip_ + at), splat<V>(T(1))) * unit);
    }
    sum_.formulas->template of<T>().apply_formula(sum_.kernel->formula, spare_,
                                                  spare_ + tiles * kTile);
    transform(tiles, [&](const Tile& squares, Index at) HMGLIB_STEP {
      return Tile::from(spare_ + at) - polynomial(squares * T(2) - T(1));
    });
  }

  /// spare = strip ∘ (x_i - y_j) along an axis, in the units of the gathered columns.
  HMGLIB_INLINE void multiply_by_offsets(Index first_row, int rows, int tiles, int axis) {
    const double* const own = sum_.own_points.data + axis * sum_.own_points.stride + first_row;
    Tile x;
    HMGLIB_UNROLL
    for (int r = 0; r < 4; ++r) x.part[r] = splat<V>(T(local(own[r < rows ? r : 0], axis)));
    const T *const columns = columns_ + axis * kStride, *const strip = strip_;
    T* const spare = spare_;
    for (int tile = 0; tile < tiles; ++tile) {
      const V y = load<V>(columns + starts_[tile]);
      const auto times_offset = [y](V value, V row) HMGLIB_STEP { return value * (row - y); };
      Tile::from(strip + tile * kTile).each(times_offset, x).write(spare + tile * kTile);
    }
  }

  /// For one vector, or one axis of the gradient.
  template <bool forward, bool backward>
  HMGLIB_INLINE void apply(Index first_row, int rows, int tiles, Index k) {
    const Index width = sum_.width, row = first_row * width, vector = gradient_ ? 0 : k;
    const double unit = !gradient_ ? 1 : kSingle ? sum_.kernel->cutoff : sum_.metric.weights[k];
    const double mirrored = gradient_ ? -unit : 1;
    const double* const in = in_ + vector * kStride;
    double* const out = out_ + k * kStride;
    Doubles sums[4] = {}, factors[4] = {};
    HMGLIB_UNROLL
    for (int r = 0; r < 4; ++r) {
      if (backward && r < rows)
        factors[r] = splat<Doubles>(mirrored * sum_.own_in[row + r * width + vector]);
    }
    const T* values = gradient_ ? spare_ : strip_;
    for (int tile = 0; tile < tiles; ++tile, values += kTile) {
      const Index start = starts_[tile];
      HMGLIB_UNROLL
      for (Index j = 0; j < kLanes; j += kDoubles) {
        const Doubles x = forward ? load<Doubles>(in + start + j) : Doubles{};
        Doubles z = backward ? load<Doubles>(out + start + j) : Doubles{};
        HMGLIB_UNROLL
        for (int r = 0; r < 4; ++r) {
          const Doubles entries = in_register(load_doubles(values + r * kLanes + j));
          if constexpr (forward) sums[r] += entries * x;
          if constexpr (backward) z += entries * factors[r];
        }
        if constexpr (backward) store(out + start + j, z);
      }
    }
    HMGLIB_UNROLL
    for (int r = 0; r < 4; ++r) {
      if (forward && r < rows)
        sum_.own_out[row + r * width + k * result_stride_] += unit * sum_lanes(sums[r]);
    }
  }

  struct Coefficients {
    explicit Coefficients(const NearKernel& kernel) {
      for (int k = 0; k < kernel.terms; ++k) values[k] = static_cast<T>(kernel.coefficients[k]);
    }
    T values[NearKernel::kMostTerms];
  };

  const NearSum& sum_;
  const Coefficients coefficients_{*sum_.kernel};
  T *const columns_, *const strip_, *const spare_;
  double *const in_, *const out_;
  const bool gradient_;
  const Index results_, result_stride_;  ///< per point: its vectors, or the gradient's axes
  Index count_ = 0;                      ///< of the gathered columns
  Index first_own_ = -1;  ///< the position of the first of them, if it is the leaf's own
  int piece_count_ = 0;
  Range pieces_[28];
  std::int32_t starts_[NearSum::kColumns / kLanes + 1];  ///< the first column of each kept tile
};

template <class T>
void add_near_in(const NearSum& sum) {
  NearTiles<T> tiles(sum);
  if (sum.metric.dimension == 1) tiles.template run<1>();
  if (sum.metric.dimension == 2) tiles.template run<2>();
  if (sum.metric.dimension == 3) tiles.template run<3>();
}

void add_near(const NearSum& sum) {
  sum.kernel->single ? add_near_in<float>(sum) : add_near_in<double>(sum);
}

}  // namespace
}  // namespace hmglib::spectral
