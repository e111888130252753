#include "krylov/exact_matrix.hpp"

#include "core/exact_rows.hpp"

namespace hmglib {
namespace {

// An answer is checked on about so many rows in all, and on at least so many of each process. Both
// are choices. A row costs n kernel values, and with errors that are alike and normally
// distributed, 512 of them give the deviation to 3%.
constexpr Index kCheckedRows = 512, kCheckedRowsPerProcess = 8;

}  // namespace

bool is_semidefinite(const PreparedKernel& kernel) {
  return kernel.definiteness().positive() && kernel.variance() > 0;
}

std::vector<double> row_points(const Operator& matrix, const Context& context) {
  return user_points(matrix.snapshot(context).row_tree);
}

std::vector<Index> checked_rows(Index rows, Index all_rows, int process) {
  if (rows == 0) return {};
  const Index count = lesser(rows, greater(kCheckedRows * rows / all_rows, kCheckedRowsPerProcess));
  Random random(3 + process);
  std::vector<Index> which;
  for (Index run = 0; run < count; ++run) {
    const Index begin = run * rows / count, end = (run + 1) * rows / count;
    which.push_back(begin + random.below(end - begin));
  }
  return which;
}

std::vector<double> exact_products(const Operator& matrix, const std::vector<Index>& which,
                                   ConstView v, bool transposed, const Context& context) {
  if (!transposed || matrix.settings.symmetric) {
    return matrix.exact_rows(which, v, context).products;
  }
  const Snapshot trees = matrix.snapshot(context);
  const Tree& cols = matrix.settings.square ? trees.row_tree : trees.col_tree;
  return exact_rows(Entries(matrix.kernel), cols, trees.row_tree, which, v, true).products;
}

}  // namespace hmglib
