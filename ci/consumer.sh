#!/bin/bash
# Installs the C++ library, moves the installed tree, and builds and runs examples/cpp against it.
# Usage: ci/consumer.sh [BUILD]. BUILD is a finished CMake build; without it, one is made.
set -euo pipefail
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

build=${1:-$work/library}
if [ $# -eq 0 ]; then
  cmake -S . -B "$build" -DHMGLIB_WERROR=ON
  cmake --build "$build" --parallel "$(nproc)"
fi
cmake --install "$build" --component cpp --prefix "$work/staged" > /dev/null
mv "$work/staged" "$work/prefix"

cmake -S examples/cpp -B "$work/consumer" -DCMAKE_PREFIX_PATH="$work/prefix" \
  -DCMAKE_CXX_FLAGS="-O1 -Wall -Wextra -Wpedantic -Werror" -DCMAKE_NO_SYSTEM_FROM_IMPORTED=ON
cmake --build "$work/consumer" --parallel "$(nproc)"
ctest --test-dir "$work/consumer" --verbose --no-tests=error

libraries=$(ldd "$work/consumer/tour")
if grep -i python <<< "$libraries"; then
  echo "a C++ program must not need Python" >&2
  exit 1
fi
