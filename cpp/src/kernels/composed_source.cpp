// Sums and products with custom kernels, as one source of entries.
//
// The terms are grouped by their custom factors: φ = Σ_g b_g Π_(f in g) custom_f, where each b_g is
// built in. A block calls each custom kernel once.
#include <algorithm>
#include <map>

#include "kernels/composition.hpp"
#include "kernels/entries.hpp"
#include "linalg/dense.hpp"

namespace hmglib {
namespace {

class ComposedSource final : public EntrySource {
 public:
  ComposedSource(const Expansion& expansion, int dimension) {
    std::map<std::vector<int>, Kernel> sums;
    for (const Term& term : expansion.terms) {
      Kernel product{Family::constant, {1}, term.coefficient};
      std::vector<int> customs;
      for (const int f : term.factors) {
        const Kernel& factor = expansion.factors[f];
        if (factor.source) {
          sources_[f] = factor.source;
          customs.push_back(f);
        } else {
          product = std::move(product) * factor;
        }
      }
      sums.try_emplace(customs, Kernel{Family::sum}).first->second.parts.push_back(product);
    }
    for (const auto& [customs, sum] : sums) groups_.push_back({{sum, dimension}, customs});
  }

  /// Entries alone calls it, so the points are padded.
  void evaluate(const PointBatch& rows, const PointBatch& cols, double* out,
                Index stride) const override {
    const Index m = rows.count, n = cols.count;
    std::map<int, Dense> blocks;
    for (const auto& [f, source] : sources_) {
      Dense& block = blocks[f] = Dense(m, n);
      source->evaluate(rows, cols, block[0], block.stride);
    }
    for (Index i = 0; i < m; ++i) std::fill_n(out + i * stride, n, 0.0);
    Dense term(m, n);
    for (const Group& group : groups_) {
      Entries(group.built_in)
          .evaluate({rows.coordinates, rows.stride, rows.indices, m},
                    {cols.coordinates, cols.stride, cols.indices, n}, term[0], term.stride);
      for (const int f : group.customs) {
        const Dense& block = blocks[f];
        for (Index i = 0; i < m; ++i) simd().scale(term[i], n, 1, block[i]);
      }
      const double variance = group.built_in.variance();
      for (Index i = 0; i < m; ++i) {
        for (Index j = 0; j < n; ++j) out[i * stride + j] += variance * term[i][j];
      }
    }
  }

  bool symmetric() const override {
    return std::all_of(sources_.begin(), sources_.end(),
                       [](const auto& entry) { return entry.second->symmetric(); });
  }

 private:
  struct Group {
    PreparedKernel built_in;
    std::vector<int> customs;
  };

  std::map<int, std::shared_ptr<const EntrySource>> sources_;  ///< by the factors' places
  std::vector<Group> groups_;
};

}  // namespace

std::shared_ptr<const EntrySource> compose_sources(const Expansion& expansion, int dimension) {
  return std::make_shared<ComposedSource>(expansion, dimension);
}

}  // namespace hmglib
