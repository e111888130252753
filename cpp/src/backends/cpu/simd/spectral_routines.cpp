// Compiled once per instruction set, with HMGLIB_ISA set to its name.
#include "backends/cpu/simd/expansions.hpp"
#include "backends/cpu/simd/near_sums.hpp"

namespace hmglib::spectral {

#define HMGLIB_TABLE(isa) HMGLIB_NAMED_TABLE(isa)
#define HMGLIB_NAMED_TABLE(isa)                                                      \
  extern const Routines routines_##isa = {multiply,      add_moments,    add_values, \
                                          add_gradients, sum_neighbours, add_near}
HMGLIB_TABLE(HMGLIB_ISA);

}  // namespace hmglib::spectral
