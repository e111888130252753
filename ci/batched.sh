#!/bin/bash
# Checks the batched back ends without a GPU.
# Usage: ci/batched.sh [BUILD]. BUILD is a CMake build folder to make or reuse.
set -euo pipefail
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
build=${1:-$work/build}
cuda=$(command -v nvcc > /dev/null && echo ON || echo OFF)

cmake -S . -B "$build" -DHMGLIB_WERROR=ON -DHMGLIB_PYTHON=ON -DHMGLIB_TESTS=ON \
  -DHMGLIB_CUDA="$cuda" -DHMGLIB_PTXSIM="$cuda" -DCMAKE_CUDA_FLAGS=--resource-usage \
  -DPython_EXECUTABLE="$(command -v python)"
if ! cmake --build "$build" --parallel "$(nproc)" > "$work/log" 2>&1; then
  grep -v '^ptxas info\|bytes stack frame' "$work/log"
  exit 1
fi
ctest --test-dir "$build" --parallel "$(nproc)" --output-on-failure --no-tests=error

if [ "$cuda" = OFF ]; then
  echo "nvcc was not found, so the CUDA module was neither compiled nor run"
  exit
fi
c++filt < "$work/log" | python ci/registers.py
ci/old_headers

echo "With the real runtime ($SECONDS s in)"
symbols=$(nm -C "$build"/cpp/bindings/_cpu.*so)
if grep -m1 'cudaMalloc\|hmglib::gpu' <<< "$symbols"; then
  echo "_cpu must be free of CUDA" >&2
  exit 1
fi
cp -rL python/hmglib_py "$work"
cp "$build"/cpp/bindings/_{cpu,cuda}.*so "$work/hmglib_py"
PYTHONPATH=$work python -m hmglib_py | tee "$work/shown"
grep -q 'cuda .*(CUDA ' "$work/shown"

cmake --install "$build" --component cpp --prefix "$work/prefix" > /dev/null
cmake -S examples/cpp_device -B "$work/example" -DCMAKE_PREFIX_PATH="$work/prefix" \
  -DCMAKE_CUDA_ARCHITECTURES=75 -DCMAKE_CUDA_FLAGS="-Werror=all-warnings --no-compress"
cmake --build "$work/example"
"$work/example/functor"

echo "Under ptxsim, which is not a GPU ($SECONDS s in)"
simulator=$(realpath "$build/ptxsim")
c++ "$work"/example/CMakeFiles/functor.dir/*.o "$build/cpp/src/libhmglib.a" -pthread \
  -L"$simulator" -lptxsim -Wl,-rpath,"$simulator" -o "$work/functor"
"$work/functor" | tee "$work/shown"
if grep -q 'on the host' "$work/shown"; then exit 1; fi

# Runs some tests, none of which may skip.
slice() {
  BUILD=$build ci/simulate -m pytest --quiet --numprocesses auto --maxprocesses 4 --dist worksteal \
    "$@" | tee "$work/tests"
  if grep -q '^SKIPPED' "$work/tests"; then
    echo "a test of the slice was skipped" >&2
    exit 1
  fi
}
PTXSIM_DEVICES=2 PTXSIM_RACES=1 PTXSIM_REVERSE=1 slice tests/test_cuda_*.py tests/test_devices.py \
  -k 'not a_missing_back_end'
chosen='hardly_any or of_zeros or a_nan_in or every_spelling or between_back_ends or loads_nested'
PTXSIM_POOLS=0 slice tests/test_{inputs,products,storage}.py -k "cuda and ($chosen)"
