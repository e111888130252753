#include "preconditioner/pooling.hpp"

#include <algorithm>
#include <limits>

#include "linalg/tree_order.hpp"
#include "preconditioner/pivoted_cholesky.hpp"
#include "runtime/threads.hpp"

namespace hmglib {
namespace {

// The largest pool. The rank is calibrated: 32 builds a fifth faster, for about one more iteration.
constexpr Index kMostPoints = 4096, kMostInducing = 64;
// τ, the variance that a pool may ignore, per inducing point and in units of the shift. A smooth
// kernel puts it into fewer directions, where it does more harm. Calibrated: four times the first
// leaves 40% fewer inducing points and costs 1 to 3 iterations; the second is not sensitive to a
// factor of 2.
constexpr double kIgnored = 0.02, kIgnoredIfSmooth = 0.002;
// A trial may be given up from this rank on. A choice: earlier saves more, and errs more often.
constexpr Index kFirstForecast = 8;
// Derived: below this, the products of the pool's entries would approach the denormal numbers.
constexpr double kLeastTrace = 1e-200;
// Below this fraction of the variance, a shift would drown in the rounding of I - Qᵀ Q. Derived:
// that rounding is eps kMostPoints / shift beside the least eigenvalue of a pool's inverse, or 0.2.
constexpr double kLeastShift = 5e-12;
// Pooling that keeps more of the points than this is not worth its own cost. A choice.
constexpr double kMostInducingPerPoint = 0.9;

struct Draft {
  Pool pool;
  std::vector<Index> pivots;  ///< the inducing points, counted from the pool's first point
  double log_determinant = 0;
};

/// Finds the pools of one subtree, with a workspace of its own.
class PoolFinder {
 public:
  explicit PoolFinder(const ShiftedKernel& matrix)
      : matrix_(matrix), smooth_(!matrix.entries.kernel.screens()), factor_(matrix.entries) {}

  /// Splits a cluster into the largest pools that work.
  void split(Index cluster, std::vector<Draft>& drafts) {
    const auto [points, child] = matrix_.tree.clusters[cluster];
    if (find_inducing_points(points)) return drafts.push_back(make_pool(points));
    if (!child) return drafts.push_back({{points, {}, {}, {}, {}}, {}});
    split(child, drafts);
    split(child + 1, drafts);
  }

 private:
  /// Factorises M = scale D^-1/2 K D^-1/2 ≈ Rᵀ R. Returns false if that needs too many pivots.
  bool find_inducing_points(Range points) {
    const Index size = points.size(), most = std::min(kMostInducing, size / 2);
    const double* const shift = &matrix_.shift[points.begin];
    if (most == 0 || *std::min_element(shift, shift + size) < kLeastShift * matrix_.scale) {
      return false;
    }
    diagonal_.resize(size);
    for (Index i = 0; i < size; ++i) diagonal_[i] = matrix_.scale / shift[i];
    factor_.start(points_of(matrix_.tree).part(points), diagonal_.data(), most);
    if (factor_.remainder() < kLeastTrace) return false;
    const double ignored = smooth_ ? kIgnoredIfSmooth : kIgnored;
    remainders_.assign(1, factor_.remainder());
    for (Index rank = 1; rank <= most; ++rank) {
      factor_.add_pivot();
      remainders_.push_back(factor_.remainder());
      if (remainders_.back() <= ignored * static_cast<double>(rank)) return true;
      if (rank >= kFirstForecast && rank % 4 == 0 &&
          forecast(most) > ignored * static_cast<double>(most)) {
        break;
      }
    }
    return false;
  }

  /// A hopeful guess at the remainder after `most` pivots, from its fall over the last half of
  /// those taken. If it is wrong, the cluster's halves are pooled in its place.
  double forecast(Index most) const {
    const Index rank = length(remainders_) - 1;
    const double fall = remainders_[rank] / remainders_[rank / 2];
    const double further = static_cast<double>(most) / static_cast<double>(rank);
    // The remainder falls geometrically at best, and for a rough kernel by a power of the rank,
    // which is allowed to be higher by 1 than so far.
    if (smooth_) return remainders_[rank] * std::pow(fall, 2 * (further - 1));
    return remainders_[rank] * std::pow(fall / 2, std::log2(further));
  }

  /// Turns R into Q = U⁻ᵀ R by Cholesky QR, where Uᵀ U = R Rᵀ. Returns log det U.
  double orthonormalise(Dense& rows) {
    transpose(rows, 1, transposed_);
    gram_.reset(rows.rows, rows.rows);
    add_upper_gram(transposed_, {0, transposed_.rows}, gram_[0]);
    floors_.resize(rows.rows);
    for (Index j = 0; j < rows.rows; ++j)
      floors_[j] = std::numeric_limits<double>::epsilon() * gram_[j][j];
    cholesky(gram_, floors_, 0);
    solve_transposed_upper(gram_, rows);
    double sum = 0;
    for (Index j = 0; j < rows.rows; ++j) sum += std::log(gram_[j][j]);
    return sum;
  }

  /// Q, T, T Tᵀ and log det D - log det T Tᵀ, from the factor.
  Draft make_pool(Range points) {
    Draft draft{{points, {}, {}, {}, {}}, factor_.pivots};
    const Index rank = length(draft.pivots);
    const double* const shift = &matrix_.shift[points.begin];
    Dense &q = draft.pool.q, &t = draft.pool.t;
    q = {factor_.rows.rows, factor_.rows.cols};
    std::copy(factor_.rows[0], factor_.rows[rank], q[0]);
    for (Index i = 0; i < points.size(); ++i) draft.log_determinant += std::log(shift[i]);
    // T = (D^1/2 Rᵀ)[Z,:] U⁻¹ is a product of triangular matrices.
    for (Index j = 0; j < rank; ++j) {
      const Index pivot = draft.pivots[j];
      draft.log_determinant -= 2 * std::log(std::sqrt(shift[pivot]) * std::fabs(q[j][pivot]));
    }
    // One pass leaves an error of the squared condition number times the rounding.
    for (int pass = 0; pass < 2; ++pass) draft.log_determinant += 2 * orthonormalise(q);
    t.reset(rank, rank);
    for (Index j = 0; j < rank; ++j) {
      const Index pivot = draft.pivots[j];
      const double root = std::sqrt(shift[pivot]);
      for (Index l = 0; l < rank; ++l) t[j][l] = root * q[l][pivot];
    }
    transpose(t, 1, transposed_);
    draft.pool.noise.reset(rank, rank);
    add_product(t, transposed_, draft.pool.noise);
    return draft;
  }

  const ShiftedKernel& matrix_;
  bool smooth_;
  PivotedCholesky factor_;
  Dense transposed_, gram_;
  std::vector<double> diagonal_, remainders_, floors_;
};

void list_starts(const Tree& tree, Index cluster, std::vector<Index>& starts) {
  const Cluster& own = tree.clusters[cluster];
  if (own.leaf() || own.size() <= kMostPoints) return starts.push_back(cluster);
  list_starts(tree, own.child, starts);
  list_starts(tree, own.child + 1, starts);
}

}  // namespace

Pooling::Pooling(const ShiftedKernel& matrix) {
  const Tree& tree = matrix.tree;
  std::vector<Index> starts;
  list_starts(tree, 0, starts);
  std::vector<std::vector<Draft>> found(starts.size());
  parallel_for(length(starts), [&](Index s) { PoolFinder(matrix).split(starts[s], found[s]); });

  weights.assign(tree.count, 1.0);
  for (std::vector<Draft>& drafts : found) {
    for (Draft& draft : drafts) {
      const Range points = draft.pool.points;
      const bool pooled = !draft.pivots.empty();
      const Index first = length(shift), count = pooled ? length(draft.pivots) : points.size();
      draft.pool.inducing = {first, first + count};
      for (Index j = 0; j < count; ++j) {
        const Index i = points.begin + (pooled ? draft.pivots[j] : j);
        for (int axis = 0; axis < tree.dimension; ++axis) {
          coordinates.push_back(tree.coordinates[axis * tree.stride() + i]);
        }
        shift.push_back(pooled ? draft.pool.noise[j][j] : matrix.shift[i]);
        couplings.push_back(pooled ? Coupling{draft.pool.inducing, draft.pool.noise[j]}
                                   : Coupling{});
      }
      for (Index i = points.begin; pooled && i < points.end; ++i) {
        weights[i] = 1 / std::sqrt(matrix.shift[i]);
      }
      log_determinant += draft.log_determinant;
      pools.push_back(std::move(draft.pool));
    }
  }
  order = tree.order;
  if (static_cast<double>(shift.size()) > kMostInducingPerPoint * static_cast<double>(tree.count)) {
    *this = {};
  }
}

void Pooling::release_noise() {
  couplings = std::vector<Coupling>();
  for (Pool& pool : pools) pool.noise = Dense();
}

void Pooling::apply(ConstView v, View out, Part part,
                    const std::function<void(View)>& on_inducing) const {
  const bool forward = part != Part::transposed_factor, backward = part != Part::factor;
  const Index width = width_for(v.cols), count = length(shift);
  std::vector<double> reduced(count * width), moments(count * width);
  // Calls body(pool, its rows of v, room for a vector on its inducing points), on padded copies.
  const auto for_each_pool = [&](auto body) {
    parallel_ranges(length(pools), divide_up(length(pools), 64), [&](Index begin, Index end) {
      AlignedVector u, small;
      for (Index p = begin; p < end; ++p) {
        const Range points = pools[p].points;
        u.assign(simd().padded(points.size()) * width, 0.0);
        small.assign(simd().padded(pools[p].inducing.size()) * width, 0.0);
        for (Index i = points.begin; i < points.end; ++i) {
          double* const row = &u[(i - points.begin) * width];
          const double weight = forward ? weights[i] : 1;
          for (Index k = 0; k < v.cols; ++k) row[k] = weight * read(v, order[i], k);
        }
        body(pools[p], u, small);
      }
    });
  };

  // moments = Q u and reduced = T Q u, where u = D^-1/2 v. Cᵀ alone starts without D and T.
  for_each_pool([&](const Pool& pool, AlignedVector& u, AlignedVector& small) {
    const Index rank = pool.q.rows, first = pool.inducing.begin * width;
    if (rank == 0)
      return void(std::copy_n(u.data(), pool.inducing.size() * width, &reduced[first]));
    multiply(pool.q, {0, rank}, false, u.data(), small.data(), width);
    std::copy_n(small.data(), rank * width, &moments[first]);
    if (!forward) return void(std::copy_n(small.data(), rank * width, &reduced[first]));
    multiply(pool.t, {0, rank}, false, small.data(), &reduced[first], width);
  });
  on_inducing(View{reduced.data(), Dtype::float64, count, v.cols, width, 1});
  // u += Qᵀ (reduced - moments), with Tᵀ on `reduced` if C is transposed
  for_each_pool([&](const Pool& pool, AlignedVector& u, AlignedVector& small) {
    const Index rank = pool.q.rows, first = pool.inducing.begin * width;
    if (rank == 0) {
      std::copy_n(&reduced[first], pool.inducing.size() * width, u.data());
    } else {
      for (Index e = 0; e < rank * width; ++e) {
        small[e] = (backward ? 0 : reduced[first + e]) - moments[first + e];
      }
      if (backward) multiply(pool.t, {0, rank}, true, &reduced[first], small.data(), width);
      multiply(pool.q, {0, rank}, true, small.data(), u.data(), width);
    }
    for (Index i = pool.points.begin; i < pool.points.end; ++i) {
      const double* const row = &u[(i - pool.points.begin) * width];
      const double weight = backward ? weights[i] : 1;
      for (Index k = 0; k < v.cols; ++k) write(out, order[i], k, weight * row[k]);
    }
  });
}

}  // namespace hmglib
