// Chooses among the instruction sets that were built, each of which defines HMGLIB_WITH_<SET>.
#include <algorithm>
#include <cstdlib>
#include <string>

#include "backends/cpu/spectral/routines.hpp"
#include "hmglib/errors.hpp"
#include "linalg/simd.hpp"
#include "runtime/os/system.hpp"

namespace hmglib {

extern const Simd simd_baseline, simd_avx2, simd_avx512;

namespace spectral {
extern const Routines routines_baseline, routines_avx2, routines_avx512;
}

namespace {

using Level = os::VectorLevel;

struct InstructionSet {
  Level level;
  const Simd* simd;
  const spectral::Routines* spectral;
};

/// The widest comes first.
constexpr InstructionSet kBuilt[] = {
#ifdef HMGLIB_WITH_AVX512
    {Level::avx512, &simd_avx512, &spectral::routines_avx512},
#endif
#ifdef HMGLIB_WITH_AVX2
    {Level::avx2, &simd_avx2, &spectral::routines_avx2},
#endif
#ifdef HMGLIB_WITH_BASELINE
    {Level::baseline, &simd_baseline, &spectral::routines_baseline},
#endif
};

Level widest_allowed() {
  const char* const variable = std::getenv("HMGLIB_SIMD");
  const std::string limit = variable ? variable : "";
  return std::min(os::vector_level(), limit == "baseline" ? Level::baseline
                                      : limit == "avx2"   ? Level::avx2
                                                          : Level::avx512);
}

const InstructionSet& chosen() {
  static const InstructionSet found = [] {
    for (const InstructionSet& set : kBuilt) {
      if (set.level <= widest_allowed()) return set;
    }
    throw BackendError(std::string("hmglib was built only for ") + kBuilt[0].simd->name +
                       ", which this processor lacks or HMGLIB_SIMD rules out; build it again "
                       "without HMGLIB_NATIVE");
  }();
  return found;
}

}  // namespace

const Simd& simd() { return *chosen().simd; }

const spectral::Routines& spectral::routines() { return *chosen().spectral; }

}  // namespace hmglib
