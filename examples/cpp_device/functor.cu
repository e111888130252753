// A functor of your own as the kernel, with points and vectors in device memory.
//
// Without a usable GPU it says so, and runs the same functor on the back end "thrust-host".
#include <cuda_runtime.h>

#include <algorithm>
#include <cmath>
#include <cstdio>
#include <hmglib/device_kernel.cuh>
#include <hmglib/hmatrix.hpp>
#include <random>
#include <vector>

using hmglib::Index;
using hmglib::view;

constexpr Index kPoints = 4000;
constexpr double kTol = 1e-6;

/// A covariance whose length scale grows from left to right.
struct Nonstationary {
  double shortest;

  HMGLIB_HOST_DEVICE double operator()(const double* x, const double* y) const {
    const double a = shortest * (1 + x[0]), b = shortest * (1 + y[0]), mean = (a * a + b * b) / 2;
    const double r2 = (x[0] - y[0]) * (x[0] - y[0]) + (x[1] - y[1]) * (x[1] - y[1]);
    return a * b / mean * exp(-sqrt(r2 / mean));
  }
};

void check(cudaError_t status) {
  if (status != cudaSuccess) throw std::runtime_error(cudaGetErrorString(status));
}

using DeviceArray = std::unique_ptr<double, cudaError_t (*)(void*)>;

DeviceArray upload(const std::vector<double>& values, cudaStream_t stream) {
  double* memory = nullptr;
  check(cudaMalloc(&memory, values.size() * sizeof(double)));
  DeviceArray array(memory, cudaFree);
  check(cudaMemcpyAsync(memory, values.data(), values.size() * sizeof(double),
                        cudaMemcpyHostToDevice, stream));
  return array;
}

/// v = K v. Views that name device 0 choose the back end "cuda".
void multiply_on_device(const hmglib::Kernel& kernel, const std::vector<double>& x,
                        std::vector<double>& v, const hmglib::Options& options) {
  cudaStream_t stream = nullptr;
  check(cudaStreamCreate(&stream));
  const hmglib::Context context{nullptr, stream};
  const DeviceArray points = upload(x, stream), vector = upload(v, stream);
  const hmglib::HMatrix matrix(kernel, view(points.get(), kPoints, 2, 0), {}, options, context);
  matrix.multiply(view(vector.get(), kPoints, 1, 0), view(vector.get(), kPoints, 1, 0), context);
  check(cudaMemcpy(v.data(), vector.get(), v.size() * sizeof(double), cudaMemcpyDeviceToHost));
  check(cudaStreamDestroy(stream));
}

int main() {
  std::mt19937 random(0);
  std::uniform_real_distribution<double> uniform;
  std::vector<double> x(2 * kPoints), v(kPoints), want(kPoints);
  for (double& coordinate : x) coordinate = uniform(random);
  for (double& element : v) element = uniform(random) - 0.5;

  const hmglib::Kernel kernel = hmglib::device_kernel<2>(Nonstationary{0.1}, /*symmetric=*/true);
  hmglib::direct(kernel, view(x.data(), kPoints, 2), {}, view(v.data(), kPoints),
                 view(want.data(), kPoints));

  hmglib::Options options;
  options.tol = kTol;
  const auto usable = hmglib::backends();
  if (std::count(usable.begin(), usable.end(), "cuda") > 0) {
    multiply_on_device(kernel, x, v, options);
  } else {
    std::puts("no usable GPU: running on the host");
    options.backend = "thrust-host";
    const hmglib::HMatrix matrix(kernel, view(x.data(), kPoints, 2), {}, options);
    matrix.multiply(view(v.data(), kPoints), view(v.data(), kPoints));
  }

  double error = 0, norm = 0;
  for (Index i = 0; i < kPoints; ++i) {
    error = std::hypot(error, v[i] - want[i]);
    norm = std::hypot(norm, want[i]);
  }
  std::printf("relative error %.1e\n", error / norm);
  return error <= kTol * norm ? 0 : 1;
}
