// The adapter to MAGMA and the back end's calls of it, on three simulated devices.
#include "backends/batched/cuda/magma.hpp"

#include <doctest/doctest.h>
#include <magma_v2.h>

#include <ptxsim.hpp>

#include "core/backends.hpp"
#include "hmglib/hmatrix.hpp"
#include "numbers.hpp"

namespace hmglib {
namespace {

using doctest::Contains;

constexpr Index kRows = 420, kCols = 300, kWidth = 2;
constexpr double kTol = 1e-5;

/// The larger error of a product and the transpose's, on the current device and with the paper's
/// batches. With a rank, the matrix does not check itself.
double error_of(Store store, std::optional<Index> rank = {}, void* stream = nullptr) {
  const Numbers x = uniform_numbers(2 * kRows), y = uniform_numbers(2 * kCols, 0.3);
  const Numbers v = uniform_numbers(kRows * kWidth, -0.5);
  const ConstView points[] = {view(x.data(), kRows, 2), view(y.data(), kCols, 2)};
  const Kernel kernel{Family::matern, {0.3}, 2.0, 1.2};
  Options options;
  options.backend = "cuda";
  options.leaf_size = 24;
  options.store = store;
  options.bs_aca = 1500;
  options.bs_dense = 9000;
  options.rank = rank;
  if (!rank) options.tol = kTol;
  const Context context{nullptr, stream};
  const HMatrix matrix(kernel, points[0], points[1], options, context);
  double most = 0;
  for (const bool transposed : {false, true}) {
    const ConstView rows = points[transposed], cols = points[!transposed];
    const ConstView vectors = view(v.data(), cols.rows, kWidth);
    Numbers got(rows.rows * kWidth), want(got.size());
    direct(kernel, rows, cols, vectors, view(want.data(), rows.rows, kWidth));
    (matrix.*(transposed ? &HMatrix::multiply_transposed : &HMatrix::multiply))(
        vectors, view(got.data(), rows.rows, kWidth), context);
    if (const double error = relative_error(got, want); !(error <= most)) most = error;
  }
  return most;
}

std::string details() {
  return dynamic_cast<const BatchedBackend&>(*linked_cuda_backend()).details();
}

/// Two products of 2 x 2 matrices, whose outputs start `apart` from each other.
bool two_products(void* stream, Index apart = 2, int max_m = 2, bool sizes_on_device = true) {
  struct Arrays {
    double a[4], x[2], y[4];
    int twos[2], ones[2];
    double *as[2], *xs[2], *ys[2];
  }* d = nullptr;
  REQUIRE(cudaMalloc(reinterpret_cast<void**>(&d), sizeof *d) == cudaSuccess);
  const std::unique_ptr<void, cudaError_t (*)(void*)> owner(d, cudaFree);
  Arrays host{{}, {}, {}, {2, 2}, {1, 1}, {d->a, d->a}, {d->x, d->x}, {d->y, d->y + apart}};
  cudaMemcpy(d, &host, sizeof host, cudaMemcpyHostToDevice);
  int device = 0;
  cudaGetDevice(&device);
  int* const m = sizes_on_device ? d->twos : host.twos;
  return magma_gemv({false, 2, max_m, 2, 2, m, d->twos, d->twos, d->ones, d->as, d->xs, d->ys},
                    device, stream);
}

TEST_CASE("the back end keeps MAGMA's contract and the caller's stream") {
  REQUIRE(cudaSetDevice(0) == cudaSuccess);
  CHECK(details().find("GEMV: MAGMA 0.0;") != std::string::npos);
  for (const Store store : {Store::none, Store::factors, Store::all}) {
    cudaStream_t stream = nullptr;
    cudaStreamCreate(&stream);
    CHECK(error_of(store, {}, stream) < kTol);
    CHECK(magma_log.last_stream == static_cast<void*>(stream));
  }
}

TEST_CASE("where MAGMA does nothing the built-in provider serves") {
  REQUIRE(cudaSetDevice(1) == cudaSuccess);
  magma_log.unsupported_device = 1;
  const int before = magma_log.calls;
  CHECK(error_of(Store::all, 20) < kTol);
  CHECK(magma_log.calls == before + 2);  // the trial alone
  CHECK(details().find("fails a known product on device 1") != std::string::npos);
  cudaSetDevice(0);
  CHECK(two_products(nullptr));
}

TEST_CASE("a trial that finds no memory is repeated") {
  REQUIRE(cudaSetDevice(2) == cudaSuccess);
  ptxsim_fail_allocations(1, 1);
  CHECK(!two_products(nullptr));
  CHECK(cudaGetLastError() == cudaSuccess);
  CHECK(two_products(nullptr));
}

TEST_CASE("the stand-in enforces MAGMA's contract") {
  cudaSetDevice(0);
  CHECK_THROWS_WITH_AS(two_products(nullptr, 1), Contains("outputs overlap"), std::logic_error);
  CHECK_THROWS_WITH_AS(two_products(nullptr, 2, 1), Contains("the maxima"), std::logic_error);
  CHECK_THROWS_WITH_AS(two_products(nullptr, 2, 2, false), Contains("on the device"),
                       std::logic_error);
}

TEST_CASE("the adapter keeps a bounded number of queues and declines wide indices") {
  cudaSetDevice(0);
  for (int i = 0; i < 200; ++i) {
    cudaStream_t stream = nullptr;
    cudaStreamCreate(&stream);
    const int before = magma_log.queues_created;
    REQUIRE(two_products(stream));
    REQUIRE(two_products(stream));
    REQUIRE(magma_log.queues_created == before + 1);
    REQUIRE(magma_log.last_stream == static_cast<void*>(stream));
  }
  CHECK(magma_log.queues_created - magma_log.queues_destroyed <= 64);
  GemvBatch wide{};
  wide.count = 1, wide.max_m = wide.max_n = 128, wide.max_lda = 1 << 25;
  CHECK(!magma_gemv(wide, 0, nullptr));
}

}  // namespace
}  // namespace hmglib
