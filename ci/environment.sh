# Sourced from the repository's root: activates .venv, which it makes if need be.
[ -x .venv/bin/python ] || "${PYTHON:-python3}" -m venv .venv
source .venv/bin/activate

# pip would byte-compile every module that it installs. Python does so for those that are imported.
export PIP_COMPILE=0
unset PYTHONDONTWRITEBYTECODE

# install_package EXTRA [OPTION=VALUE...] installs the package with that extra and those options of
# CMake. It builds in build/python, and without isolation, so that the next build is incremental.
# CUDA is slow to compile, and left out where no GPU could use it.
install_package() {
  local option settings=() dependencies status=0 cuda=OFF
  if command -v nvidia-smi > /dev/null; then cuda=AUTO; fi
  for option in CUDA=$cuda NATIVE=OFF PTXSIM=OFF TESTS=OFF "WERROR=${HMGLIB_WERROR:-OFF}"; do
    [[ " ${*:2}" == *" ${option%=*}="* ]] || settings+=(-C "cmake.define.HMGLIB_$option")
  done
  for option in "${@:2}"; do settings+=(-C "cmake.define.HMGLIB_$option"); done

  pip install --quiet -r <(python ci/required.py) cmake ninja
  echo "Building hmglib-py, which takes a few minutes the first time"
  pip install --quiet -r <(python ci/required.py "$1") &
  dependencies=$!
  rm -rf build/python/wheel
  # Ninja starts the bindings last. With its default of two spare jobs they would end alone.
  CMAKE_BUILD_PARALLEL_LEVEL=${CMAKE_BUILD_PARALLEL_LEVEL:-$(($(getconf _NPROCESSORS_ONLN) + 4))} \
    pip wheel --quiet --no-build-isolation --no-deps --wheel-dir build/python/wheel . \
    -C build-dir=build/python "${settings[@]}" || status=$?
  wait $dependencies
  [ $status = 0 ] || return $status
  pip install --quiet --no-deps --force-reinstall build/python/wheel/*.whl
}
