// The processor is asked directly: __builtin_cpu_supports needs a library that Windows lacks.
#ifdef __x86_64__
#include <cpuid.h>
#endif

#include "runtime/os/system.hpp"

namespace hmglib::os {

VectorLevel vector_level() {
#ifdef __x86_64__
  const auto has = [](unsigned bits, unsigned wanted) { return (bits & wanted) == wanted; };
  unsigned a = 0, b = 0, c = 0, d = 0;
  if (!__get_cpuid(1, &a, &b, &c, &d) || !has(c, bit_OSXSAVE | bit_AVX | bit_FMA)) {
    return VectorLevel::baseline;
  }
  // The bits of XCR0 for the registers XMM and YMM, and for ZMM with its masks.
  constexpr unsigned kYmmState = 0x06, kZmmState = 0xe0;
  unsigned saved = 0;
  __asm__ volatile("xgetbv" : "=a"(saved), "=d"(d) : "c"(0));
  if (has(saved, kYmmState) && __get_cpuid_count(7, 0, &a, &b, &c, &d) && has(b, bit_AVX2)) {
    const bool wide = has(saved, kZmmState) && has(b, bit_AVX512F | bit_AVX512DQ | bit_AVX512VL);
    return wide ? VectorLevel::avx512 : VectorLevel::avx2;
  }
#endif
  return VectorLevel::baseline;
}

void spin_hint() {
#if defined(__x86_64__)
  __builtin_ia32_pause();
#elif defined(__aarch64__)
  __asm__ volatile("yield");
#endif
}

}  // namespace hmglib::os
