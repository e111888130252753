# Sourced from the repository's root: activates .venv, which it makes if need be.
[ -x .venv/bin/python ] || "${PYTHON:-python3}" -m venv .venv
source .venv/bin/activate

# Installs the package with the given extras. It builds in build/python, and without isolation, so
# that the next build is incremental. CUDA is slow to compile, and left out where no GPU could use it,
# unless the second argument is ON, which builds it for ptxsim too.
install_package() {
  local cuda=OFF ptxsim=${2:-OFF}
  if command -v nvidia-smi > /dev/null; then cuda=AUTO; fi
  if [ "$ptxsim" = ON ]; then cuda=ON; fi
  python -c 'import tomllib
print(*tomllib.load(open("pyproject.toml", "rb"))["build-system"]["requires"], sep="\n")' \
    > .venv/build-requirements.txt
  pip install --quiet -r .venv/build-requirements.txt cmake ninja
  echo "Building hmglib-py, which takes a few minutes the first time"
  pip install --quiet --no-build-isolation ".[$1]" -C build-dir=build/python \
    -C cmake.define.HMGLIB_CUDA=$cuda -C cmake.define.HMGLIB_TESTS=OFF \
    -C cmake.define.HMGLIB_PTXSIM="$ptxsim" -C cmake.define.HMGLIB_WERROR="${HMGLIB_WERROR:-OFF}"
}
