#include <magma_v2.h>

#include <algorithm>
#include <limits>
#include <ptxsim.hpp>
#include <stdexcept>
#include <string>
#include <vector>

#include "runtime/portable.hpp"

struct magma_queue {
  int device;
  void* stream;
};

MagmaLog magma_log;

namespace {

using hmglib::Index;

bool initialised = false;

void require(bool condition, const char* rule) {
  if (!condition) throw std::logic_error(std::string("MAGMA's contract is broken: ") + rule);
}

/// The host's view of elements that must be on this device.
template <class T>
T* reach(T* first, Index count, int device) {
  for (const T* end : {first, first + count - 1}) {
    cudaPointerAttributes place;
    cudaPointerGetAttributes(&place, end);
    require(place.type == cudaMemoryTypeDevice && place.device == device,
            "all arrays are on the device");
  }
  return static_cast<T*>(ptxsim_host_view(first));
}

using Span = std::pair<const double*, const double*>;

/// No output may meet another, or anything that is read.
void require_disjoint(std::vector<Span> outputs, const std::vector<Span>& inputs) {
  std::sort(outputs.begin(), outputs.end());
  for (std::size_t b = 1; b < outputs.size(); ++b) {
    require(outputs[b - 1].second <= outputs[b].first, "outputs overlap");
  }
  for (const Span& input : inputs) {
    const auto after =
        std::lower_bound(outputs.begin(), outputs.end(), Span(input.second, nullptr));
    require(after == outputs.begin() || after[-1].second <= input.first, "an output is an input");
  }
}

}  // namespace

magma_int_t magma_init() {
  initialised = true;
  return MAGMA_SUCCESS;
}

const char* magma_strerror(magma_int_t) { return "no error"; }

void magma_queue_create_from_cuda(int device, cudaStream_t stream, void*, void*,
                                  magma_queue_t* queue) {
  require(initialised, "magma_init comes first");
  ++magma_log.queues_created;
  *queue = new magma_queue{device, stream};
}

void magma_queue_destroy(magma_queue_t queue) {
  ++magma_log.queues_destroyed;
  delete queue;
}

void magmablas_dgemv_vbatched_max_nocheck(magma_trans_t trans, magma_int_t* m, magma_int_t* n,
                                          double alpha, double** a, magma_int_t* lda, double** x,
                                          magma_int_t* incx, double beta, double** y,
                                          magma_int_t* incy, magma_int_t count, magma_int_t max_m,
                                          magma_int_t max_n, magma_queue_t queue) {
  ++magma_log.calls;
  magma_log.last_stream = queue->stream;
  int device = 0;
  cudaGetDevice(&device);
  require(queue->device == device, "the queue is of the current device");
  require(max_m > 0 && max_n > 0, "an empty grid cannot be launched");
  if (device == magma_log.unsupported_device) return;
  for (int** sizes : {&m, &n, &lda, &incx, &incy}) *sizes = reach(*sizes, count, device);
  for (double*** pointers : {&a, &x, &y}) *pointers = reach(*pointers, count, device);

  const bool transposed = trans == MagmaTrans;
  std::vector<Span> outputs, inputs;
  for (Index b = 0; b < count; ++b) {
    require(m[b] >= 0 && m[b] <= max_m && n[b] >= 0 && n[b] <= max_n, "sizes within the maxima");
    require(lda[b] >= std::max(m[b], 1) && incx[b] == 1 && incy[b] == 1, "strides");
    if (m[b] == 0 || n[b] == 0) continue;
    const Index extent = Index{lda[b]} * (n[b] - 1) + m[b];
    require(extent <= std::numeric_limits<int>::max(), "indices have 32 bits");
    const Index results = transposed ? n[b] : m[b], terms = transposed ? m[b] : n[b];
    const double *const matrix = reach(a[b], extent, device), *const from =
                                                                  reach(x[b], terms, device);
    double* const to = reach(y[b], results, device);
    outputs.emplace_back(y[b], y[b] + results);
    inputs.emplace_back(x[b], x[b] + terms);
    inputs.emplace_back(a[b], a[b] + extent);
    for (Index i = 0; i < results; ++i) {
      double sum = 0;
      for (Index j = 0; j < terms; ++j) {
        sum += matrix[transposed ? i * lda[b] + j : j * lda[b] + i] * from[j];
      }
      to[i] = alpha * sum + beta * to[i];
    }
  }
  require_disjoint(std::move(outputs), inputs);
}
