// limits THREADS MEBIBYTES prints the bytes read, and the float64 multiply-adds done, per second.
#include <omp.h>

#include <algorithm>
#include <cstdio>
#include <cstdlib>
#include <vector>

namespace {

#if defined(__AVX512F__)
constexpr int kLanes = 8;
#elif defined(__AVX__)
constexpr int kLanes = 4;
#else
constexpr int kLanes = 2;
#endif
using Vector = double __attribute__((vector_size(8 * kLanes)));

// The compiler can neither know this value nor drop a sum that is stored to it.
thread_local volatile double opaque = 0.5;

void keep(Vector sum) {
  for (int lane = 0; lane < kLanes; ++lane) opaque = std::min(sum[lane], 0.5);
}

/// The shortest time in which all threads do `work`.
template <class Work>
double best_time(Work work) {
  double best = 1e9;
  for (int repeat = 0; repeat < 5; ++repeat) {
    const double start = omp_get_wtime();
#pragma omp parallel
    work();
    best = std::min(best, omp_get_wtime() - start);
  }
  return best;
}

double read_rate(int threads, long bytes) {
  // One core needs several streams to draw its full share.
  constexpr int kStreams = 4;
  const long length = bytes / threads / kStreams / sizeof(Vector) | 37;
  std::vector<std::vector<Vector>> data(threads);
#pragma omp parallel
  data[omp_get_thread_num()].assign(kStreams * length, Vector{} + opaque);
  const double seconds = best_time([&] {
    const Vector* const own = data[omp_get_thread_num()].data();
    Vector sums[kStreams] = {};
    for (long i = 0; i < length; ++i) {
      for (int s = 0; s < kStreams; ++s) sums[s] += own[s * length + i];
    }
    for (const Vector sum : sums) keep(sum);
  });
  return threads * kStreams * length * sizeof(Vector) / seconds;
}

double fma_rate(int threads) {
  constexpr int kChains = 12;
  constexpr long kSteps = 10'000'000;
  const double seconds = best_time([] {
    const Vector factor = Vector{} + opaque, term = Vector{} + opaque;
    Vector chains[kChains];
    for (Vector& chain : chains) chain = Vector{} + opaque;
    for (long step = 0; step < kSteps; ++step) {
#pragma GCC unroll 12
      for (Vector& chain : chains) chain = chain * factor + term;
    }
    for (const Vector chain : chains) keep(chain);
  });
  return threads * kSteps * kChains * kLanes / seconds;
}

}  // namespace

int main(int argc, char** argv) {
  if (argc != 3) return 2;
  const int threads = std::atoi(argv[1]);
  omp_set_num_threads(threads);
  std::printf("%g %g\n", read_rate(threads, std::atol(argv[2]) << 20), fma_rate(threads));
}
