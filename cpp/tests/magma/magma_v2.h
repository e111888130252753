// A stand-in for the part of MAGMA's interface that the library uses. It works on
// ptxsim's memory.
#pragma once

#include <cuda_runtime_api.h>

using magma_int_t = int;
using magma_queue_t = struct magma_queue*;
enum magma_trans_t { MagmaNoTrans = 111, MagmaTrans = 112 };

#define MAGMA_SUCCESS 0
#define MAGMA_VERSION_MAJOR 0
#define MAGMA_VERSION_MINOR 0

magma_int_t magma_init();
const char* magma_strerror(magma_int_t error);
void magma_queue_create_from_cuda(int device, cudaStream_t stream, void* cublas, void* cusparse,
                                  magma_queue_t* queue);
void magma_queue_destroy(magma_queue_t queue);

/// Throws std::logic_error where the real one would go wrong in silence.
void magmablas_dgemv_vbatched_max_nocheck(magma_trans_t trans, magma_int_t* m, magma_int_t* n,
                                          double alpha, double** a, magma_int_t* lda, double** x,
                                          magma_int_t* incx, double beta, double** y,
                                          magma_int_t* incy, magma_int_t count, magma_int_t max_m,
                                          magma_int_t max_n, magma_queue_t queue);

/// What the stand-in has seen, and how it is to go wrong.
struct MagmaLog {
  int calls = 0, queues_created = 0, queues_destroyed = 0;
  void* last_stream = nullptr;
  /// The device on which it does nothing, as MAGMA does where it has no code.
  int unsupported_device = -1;
};
extern MagmaLog magma_log;
