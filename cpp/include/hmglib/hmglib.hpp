// The whole public API.
#pragma once

#include "hmglib/custom_kernel.hpp"
#include "hmglib/hmatrix.hpp"
#include "hmglib/solve.hpp"
#include "hmglib/storage.hpp"
