// The algorithms that call Thrust, built by nvcc.
#include "backends/batched/patterns/algorithms.cpp"
