// What all matrices of the "cpu" back end have, whatever their format.
#pragma once

#include "core/backends.hpp"
#include "core/exact_rows.hpp"

namespace hmglib {

class HostOperator : public Operator {
 public:
  /// `col_tree` is empty if the matrix is square.
  HostOperator(PreparedKernel prepared, const Settings& chosen, Tree row_tree, Tree col_tree)
      : Operator(cpu_backend(), std::move(prepared), chosen, row_tree.count,
                 chosen.square ? row_tree.count : col_tree.count),
        row_tree_(std::move(row_tree)),
        col_tree_(std::move(col_tree)),
        entries_(kernel) {}

  ExactRows exact_rows(const std::vector<Index>& which, ConstView v,
                       const Context&) const override {
    return hmglib::exact_rows(entries_, row_tree(), col_tree(), which, v);
  }

  /// Just the trees.
  Snapshot snapshot(const Context&) const override {
    Snapshot result;
    result.row_tree = row_tree_;
    result.col_tree = col_tree_;
    result.complete = false;
    return result;
  }

 protected:
  const Tree& row_tree() const { return row_tree_; }
  const Tree& col_tree() const { return settings.square ? row_tree_ : col_tree_; }

  Tree row_tree_, col_tree_;
  const Entries entries_;
};

}  // namespace hmglib
