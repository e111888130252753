#!/bin/bash
# Checks the batched back ends without a GPU.
# Usage: ci/batched.sh [BUILD]. BUILD is a CMake build folder to make or reuse.
set -euo pipefail
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
build=${1:-$work/build}
cuda=$(command -v nvcc > /dev/null && echo ON || echo OFF)

cmake -S . -B "$build" -DHMGLIB_WERROR=ON -DHMGLIB_PYTHON=ON -DHMGLIB_TESTS=ON \
  -DHMGLIB_CUDA="$cuda" -DCMAKE_CUDA_FLAGS=--resource-usage -DPython_EXECUTABLE="$(command -v python)"
if ! cmake --build "$build" --parallel "$(nproc)" > "$work/log" 2>&1; then
  grep -v '^ptxas info\|bytes stack frame' "$work/log"
  exit 1
fi
ctest --test-dir "$build" --parallel "$(nproc)" --output-on-failure --no-tests=error

# Runs Python on the package with the plug-in `_cuda` from the given folder.
with_plugin() {
  rm -rf "$work/hmglib_py"
  cp -rL python/hmglib_py "$work"
  cp "$build"/cpp/bindings/_cpu.*so "$1"/_cuda.*so "$work/hmglib_py"
  PYTHONPATH=$work LD_PRELOAD=$2 ASAN_OPTIONS=detect_leaks=0 python "${@:3}"
}

if [ "$cuda" = OFF ]; then
  echo "nvcc was not found, so the CUDA module was not compiled"
  exit
fi
c++filt < "$work/log" | python ci/registers.py
symbols=$(nm -C "$build"/cpp/bindings/_cpu.*so)
if grep -m1 'cudaMalloc\|hmglib::gpu' <<< "$symbols"; then
  echo "_cpu must be free of CUDA" >&2
  exit 1
fi
with_plugin "$build/cpp/bindings" "" -m hmglib_py | tee "$work/shown"
grep -q 'cuda .*(CUDA ' "$work/shown"

cmake --install "$build" --component cpp --prefix "$work/prefix" > /dev/null
cmake -S examples/cpp_device -B "$work/example" -DCMAKE_PREFIX_PATH="$work/prefix" \
  -DCMAKE_CUDA_ARCHITECTURES="80;90" -DCMAKE_CUDA_FLAGS=-Werror=all-warnings
cmake --build "$work/example"
"$work/example/functor"
