#include "backends/batched/cuda/magma.hpp"

#include <cuda_runtime_api.h>
#include <magma_v2.h>

#include <limits>
#include <map>
#include <memory>
#include <mutex>
#include <optional>
#include <type_traits>

namespace hmglib {
namespace {

static_assert(std::is_same_v<magma_int_t, int>, "MAGMA must be built with 32-bit integers");

constexpr std::size_t kMostQueues = 64;

using Queue = std::shared_ptr<std::remove_pointer_t<magma_queue_t>>;

/// Queues are kept, since each creates a cuBLAS and a cuSPARSE handle. Those that remain at exit
/// are not destroyed: CUDA may be gone by then.
Queue queue_for(int device, void* stream) {
  static auto& mutex = *new std::mutex;
  static auto& queues = *new std::map<std::pair<int, void*>, Queue>;
  const std::lock_guard<std::mutex> lock(mutex);
  if (const auto known = queues.find({device, stream}); known != queues.end()) return known->second;
  if (queues.size() == kMostQueues) queues.clear();
  magma_queue_t queue = nullptr;
  magma_queue_create_from_cuda(device, static_cast<cudaStream_t>(stream), nullptr, nullptr, &queue);
  return queues[{device, stream}] = Queue(queue, [](magma_queue_t q) { magma_queue_destroy(q); });
}

void run(const GemvBatch& batch, int device, void* stream) {
  magmablas_dgemv_vbatched_max_nocheck(batch.transposed ? MagmaTrans : MagmaNoTrans, batch.m,
                                       batch.n, 1.0, batch.a, batch.lda, batch.x, batch.ones, 1.0,
                                       batch.y, batch.ones, batch.count, batch.max_m, batch.max_n,
                                       queue_for(device, stream).get());
}

/// Whether y += A x and then y += Aᵀ x, which are different kernels, come out right for
/// A = [1 2; 3 4]. Nothing if CUDA itself fails, as when the device is full.
std::optional<bool> passes_trial(int device, void* stream) {
  struct Trial {
    double a[4], x[2], y[2];
    int two, one;
    double *a_at, *x_at, *y_at;
  };
  const auto succeeds = [](cudaError_t status) {
    if (status != cudaSuccess) cudaGetLastError();
    return status == cudaSuccess;
  };
  void* memory = nullptr;
  if (!succeeds(cudaMalloc(&memory, sizeof(Trial)))) return {};
  const std::unique_ptr<void, cudaError_t (*)(void*)> owner(memory, cudaFree);
  Trial* const there = static_cast<Trial*>(memory);
  Trial here{{1, 3, 2, 4}, {1, 10}, {100, 200}, 2, 1, there->a, there->x, there->y};
  const auto copy = [&](Trial* to, const Trial* from) {
    const auto on = static_cast<cudaStream_t>(stream);
    return succeeds(cudaMemcpyAsync(to, from, sizeof(Trial), cudaMemcpyDefault, on)) &&
           succeeds(cudaStreamSynchronize(on));
  };
  if (!copy(there, &here)) return {};
  for (const bool transposed : {false, true}) {
    run({transposed, 1, 2, 2, 2, &there->two, &there->two, &there->two, &there->one, &there->a_at,
         &there->x_at, &there->y_at},
        device, stream);
  }
  if (!copy(&here, there)) return {};
  return here.y[0] == 100 + 21 + 31 && here.y[1] == 200 + 43 + 42;
}

}  // namespace

std::string magma_fault(int device, void* stream) {
  static const magma_int_t status = magma_init();
  if (status != MAGMA_SUCCESS) return std::string("MAGMA cannot start: ") + magma_strerror(status);
  static auto& mutex = *new std::mutex;
  static auto& verdicts = *new std::map<int, std::optional<bool>>;
  const std::lock_guard<std::mutex> lock(mutex);
  std::optional<bool>& passed = verdicts[device];
  if (!passed.has_value()) passed = passes_trial(device, stream);
  if (passed.value_or(false)) return {};
  const std::string where = " on device " + std::to_string(device);
  if (!passed.has_value()) return "MAGMA could not be tried" + where;
  return "MAGMA fails a known product" + where + ", for which it may not have been built";
}

bool magma_gemv(const GemvBatch& batch, int device, void* stream) {
  if (batch.count == 0 || batch.max_m == 0 || batch.max_n == 0) return true;
  if (batch.max_lda > std::numeric_limits<int>::max() / batch.max_n) return false;
  if (!magma_fault(device, stream).empty()) return false;
  run(batch, device, stream);
  return true;
}

std::string magma_description() {
  return "MAGMA " + std::to_string(MAGMA_VERSION_MAJOR) + "." + std::to_string(MAGMA_VERSION_MINOR);
}

}  // namespace hmglib
