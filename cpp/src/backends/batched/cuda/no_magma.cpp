// What a build without MAGMA links in place of magma.cpp.
#include "backends/batched/cuda/magma.hpp"

namespace hmglib {

bool magma_gemv(const GemvBatch&, int, void*) { return false; }
std::string magma_fault(int, void*) { return {}; }
std::string magma_description() { return "built-in"; }

}  // namespace hmglib
