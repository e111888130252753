// Htool at its best, for ctypes: OpenMP, symmetric storage and kernels in vectorised loops.
#include <cmath>
#include <htool/clustering/tree_builder/tree_builder.hpp>
#include <htool/hmatrix/linalg/add_hmatrix_vector_product.hpp>
#include <htool/hmatrix/tree_builder/tree_builder.hpp>
#include <optional>
#include <string>

namespace {

std::optional<htool::Cluster<double>> tree;
std::optional<htool::HMatrix<double>> matrix;

/// Holds the points in length scales and in tree order, axis by axis.
template <int dimension, class Formula>
class Generator final : public htool::VirtualInternalGenerator<double> {
 public:
  Generator(Formula formula, const double* x, double scale) : formula_(formula) {
    for (const long point : tree->get_permutation()) {
      for (int a = 0; a < dimension; ++a) axes_[a].push_back(x[point * dimension + a] / scale);
    }
  }

  void copy_submatrix(int m, int n, int row, int col, double* out) const override {
    if (m == 1) return line(row, col, n, out);
    for (int j = 0; j < n; ++j) line(col + j, row, m, out + static_cast<long>(j) * m);
  }

 private:
  void line(int point, int first, int count, double* __restrict out) const {
    const double* others[dimension];
    double centre[dimension];
    for (int a = 0; a < dimension; ++a) {
      others[a] = axes_[a].data() + first;
      centre[a] = axes_[a][point];
    }
#pragma omp simd
    for (int i = 0; i < count; ++i) {
      double r2 = 0;
      for (int a = 0; a < dimension; ++a) {
        r2 += (others[a][i] - centre[a]) * (others[a][i] - centre[a]);
      }
      out[i] = formula_(r2);
    }
  }

  Formula formula_;
  std::vector<double> axes_[dimension];
};

}  // namespace

/// `kernel` is Gaussian, InverseDistance or Matern (3/2), and `dimension` is 2 or 3.
extern "C" void set_up(const char* kernel, double scale, int n, int dimension, const double* x,
                       double tol, double eta, int leaf_size) {
  htool::ClusterTreeBuilder<double> clustering;
  clustering.set_maximal_leaf_size(leaf_size);
  tree.emplace(clustering.create_cluster_tree(n, dimension, x, 2, 2));
  const htool::HMatrixTreeBuilder<double> builder(tol, eta, 'S', 'L');
  const auto compress = [&](const htool::VirtualInternalGenerator<double>& generator) {
    matrix.emplace(builder.build(exec_compat::par, generator, *tree, *tree));
  };
  const auto build = [&](auto formula) {
    if (dimension == 2) return compress(Generator<2, decltype(formula)>(formula, x, scale));
    compress(Generator<3, decltype(formula)>(formula, x, scale));
  };
  if (std::string(kernel) == "Gaussian") {
    build([](double r2) { return std::exp(-0.5 * r2); });
  } else if (std::string(kernel) == "InverseDistance") {
    build([](double r2) { return (r2 > 0 ? 1.0 : 0.0) / std::sqrt(r2 + 1e-300); });
  } else {
    build([](double r2) {
      const double s = std::sqrt(3 * r2);
      return (1 + s) * std::exp(-s);
    });
  }
}

extern "C" void multiply(const double* v, double* out) {
  htool::add_hmatrix_vector_product(exec_compat::par, 'N', 1.0, *matrix, v, 0.0, out);
}
